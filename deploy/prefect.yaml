# For those who run Prefect workers already, in place of `panelcube serve`:
#
#     prefect work-pool create panelcube --type process
#     SCHEDULES=/path/to/schedules.toml prefect deploy --all --prefect-file deploy/prefect.yaml
#     prefect worker start --pool panelcube
#
# The worker needs panelcube installed, and the schedule file at that path. The timing is set here;
# the file's own `cron` and `interval` are not read.
name: panelcube

pull:
  - prefect.deployments.steps.set_working_directory:
      directory: /

deployments:
  - name: nightly
    entrypoint: panelcube.flows.schedules.flow.scheduled_study
    parameters:
      file: "{{ $SCHEDULES }}"
      name: nightly
    schedules:
      - cron: 0 2 * * *
        timezone: Europe/Rome
    concurrency_limit:
      limit: 1
      collision_strategy: CANCEL_NEW
    work_pool:
      name: panelcube
