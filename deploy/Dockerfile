# One image for the scheduler, the workers and Jupyter, so that their versions always agree.
#
#   docker build --file deploy/Dockerfile --tag streamrff:local .
#
# With "--target gpu" it also has PyTorch and Triton, for the workers of deploy/gpu.

FROM python:3.11-slim AS build
RUN python -m venv /opt/venv
WORKDIR /source
COPY LICENSE README.md pyproject.toml ./
COPY streamrff streamrff
RUN /opt/venv/bin/pip install --no-cache-dir ".[notebooks,s3]"

FROM build AS build-gpu
RUN /opt/venv/bin/pip install --no-cache-dir ".[gpu]"

FROM python:3.11-slim AS base
RUN useradd --uid 1000 --user-group --create-home streamrff \
    && install --directory --owner 1000 --group 1000 /data
COPY deploy/healthcheck.py /opt/venv/lib/python3.11/site-packages/
COPY --chown=1000:1000 notebooks /home/streamrff/notebooks
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/tmp/numba
WORKDIR /home/streamrff
CMD ["streamrff", "--help"]

FROM base AS gpu
# Triton compiles a small launcher for each kernel.
RUN apt-get update && apt-get install --yes --no-install-recommends gcc libc6-dev \
    && rm -rf /var/lib/apt/lists/*
COPY --from=build-gpu /opt/venv /opt/venv
COPY deploy/gpu/start-workers.sh /opt/venv/bin/
USER 1000:1000

FROM base
COPY --from=build /opt/venv /opt/venv
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 1000:1000
