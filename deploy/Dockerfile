# One image for the scheduler, the workers and Jupyter, so that their versions always agree.
#
#   docker build --file deploy/Dockerfile --tag streamrff:local .

FROM python:3.11-slim AS build
RUN python -m venv /opt/venv
WORKDIR /source
COPY LICENSE README.md pyproject.toml ./
COPY streamrff streamrff
RUN /opt/venv/bin/pip install --no-cache-dir ".[notebooks,s3]"

FROM python:3.11-slim
RUN useradd --uid 1000 --user-group --create-home streamrff \
    && install --directory --owner 1000 --group 1000 /data
COPY --from=build /opt/venv /opt/venv
COPY deploy/healthcheck.py /opt/venv/lib/python3.11/site-packages/
COPY --chown=1000:1000 notebooks /home/streamrff/notebooks
ENV PATH=/opt/venv/bin:$PATH \
    PYTHONUNBUFFERED=1 \
    NUMBA_CACHE_DIR=/tmp/numba
# Numeric, so that Kubernetes can verify runAsNonRoot.
USER 1000:1000
WORKDIR /home/streamrff
CMD ["streamrff", "--help"]
