# One image for every role: Prefect's server, the Dask scheduler, its workers, and panelcube itself.
#
#     docker build --file deploy/Dockerfile --tag panelcube .
FROM python:3.11-slim-bookworm

# Compiled kernels are kept by kind of processor. Naming one that every node can run lets them all
# use the kernels compiled here. On ARM, build with --build-arg CPU=generic.
ARG CPU=x86-64-v3
ENV NUMBA_CPU_NAME=${CPU} \
    NUMBA_CPU_FEATURES="" \
    NUMBA_CACHE_DIR=/home/panelcube/kernels \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    DO_NOT_TRACK=1 \
    PATH=/opt/venv/bin:${PATH}

# Further packages, such as dask-kubernetes or those that your own estimators import.
ARG PACKAGES=""
# Numba knows a source file by its time, of which image layers keep only the whole seconds.
# hadolint ignore=SC2086,DL3013
RUN --mount=type=bind,target=/src,rw \
    python -m venv /opt/venv \
    && pip install --no-cache-dir "/src[s3]" ${PACKAGES} \
    && find /opt/venv -path '*/panelcube/*' -name '*.py' -exec touch -d @1000000000 {} + \
    && python -m compileall -f -q /opt/venv/lib/python3.11/site-packages/panelcube \
    && useradd --create-home --uid 1000 panelcube \
    && install -d -o panelcube /cubes \
    && install -D /src/deploy/compile_kernels.py /opt/compile_kernels.py

# Dask's Kubernetes operator starts the scheduler by a name that Dask itself no longer installs.
RUN printf '#!/bin/sh\nexec dask scheduler "$@"\n' > /usr/local/bin/dask-scheduler \
    && chmod +x /usr/local/bin/dask-scheduler

USER 1000
WORKDIR /home/panelcube
RUN python /opt/compile_kernels.py

CMD ["panelcube", "--help"]
