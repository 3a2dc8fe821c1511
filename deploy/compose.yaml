# Prefect with PostgreSQL, a Dask scheduler and workers, and `panelcube serve`.
#
#     export POSTGRES_PASSWORD=...  PREFECT_AUTH=user:password
#     docker compose --file deploy/compose.yaml up --build --scale worker=4
#
# Only Prefect's pages are published, on this machine's loopback address. The Dask scheduler runs
# any code that it is sent, so it stays on a network that has no way in or out.
name: panelcube

x-panelcube: &panelcube
  image: panelcube
  pull_policy: never
  init: true
  restart: unless-stopped

services:
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
    volumes: [database:/var/lib/postgresql/data]
    networks: [database]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 20

  prefect:
    <<: *panelcube
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: prefect server start --host 0.0.0.0
    environment:
      PREFECT_SERVER_DATABASE_DRIVER: postgresql+asyncpg
      PREFECT_SERVER_DATABASE_HOST: postgres
      PREFECT_SERVER_DATABASE_USER: prefect
      PREFECT_SERVER_DATABASE_NAME: prefect
      PREFECT_SERVER_DATABASE_PASSWORD: ${POSTGRES_PASSWORD:?choose a password for the database}
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_AUTH:?choose user:password for Prefect}
      PREFECT_UI_API_URL: /api
      PREFECT_UI_STATIC_DIRECTORY: /home/panelcube/ui
    ports: ["127.0.0.1:4200:4200"]
    networks: [default, database]
    depends_on:
      postgres: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      retries: 60

  scheduler:
    <<: *panelcube
    command: dask scheduler --port 8786 --no-dashboard
    networks: [dask]

  worker:
    <<: *panelcube
    command: dask worker tcp://scheduler:8786 --nthreads 1 --no-dashboard
    deploy: {replicas: 2}
    networks: [dask]
    depends_on: [scheduler]

  serve:
    <<: *panelcube
    command: panelcube serve /studies/schedules.toml
    environment:
      PREFECT_API_URL: http://prefect:4200/api
      PREFECT_API_AUTH_STRING: ${PREFECT_AUTH:?choose user:password for Prefect}
      AWS_ACCESS_KEY_ID:  # these three are passed on if they are set
      AWS_SECRET_ACCESS_KEY:
      AWS_DEFAULT_REGION:
    volumes:
      - ${STUDIES:-./studies}:/studies:ro
      - cubes:/cubes
    networks: [default, dask]
    depends_on:
      prefect: {condition: service_healthy}
      scheduler: {condition: service_started}

networks:
  database: {internal: true}
  dask: {internal: true}

volumes:
  cubes:
  database:
