# A Dask cluster and JupyterLab on one machine. See docs/deployment.md.
#
#   docker compose up --build --detach --scale worker=4
#   docker compose exec jupyter jupyter server list     # prints the token
#
# "$$" leaves a variable for the container's shell to expand.

name: streamrff

x-service: &service
  image: streamrff:local
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - data:/data
  healthcheck:
    test:
      - CMD-SHELL
      - python -m healthcheck "$${LISTEN_HOST:-$$HOSTNAME}" "$$HTTP_PORT" "$$HEALTH_PATH"
    interval: 10s
    timeout: 10s
    retries: 6
    start_period: 60s

services:
  scheduler:
    <<: *service
    pull_policy: build
    build:
      context: .
      dockerfile: deploy/Dockerfile
    environment:
      LISTEN_HOST: scheduler
      SCHEDULER_PORT: "8786"
      HTTP_PORT: "8787"
      HEALTH_PATH: /health
    command:
      - sh
      - -c
      - >-
        exec dask scheduler
        --host "$$LISTEN_HOST" --port "$$SCHEDULER_PORT"
        --dashboard-address "$$LISTEN_HOST:$$HTTP_PORT"
    ports:
      - 127.0.0.1:${SCHEDULER_PORT:-8786}:8786
      - 127.0.0.1:${DASHBOARD_PORT:-8787}:8787
    # The ridge and eigen solves run here.
    mem_limit: ${SCHEDULER_MEMORY_GB:-2}g

  worker:
    <<: *service
    depends_on:
      scheduler:
        condition: service_healthy
    environment:
      # Replicas share the name "worker", so each listens on its own host name instead.
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
      HTTP_PORT: "8790"
      HEALTH_PATH: /health
      WORKER_THREADS: ${WORKER_THREADS:-1}
      WORKER_MEMORY: ${WORKER_MEMORY_GB:-2}GiB
    command:
      - sh
      - -c
      - >-
        exec dask worker "$$DASK_SCHEDULER_ADDRESS"
        --host "$${LISTEN_HOST:-$$HOSTNAME}"
        --dashboard-address "$${LISTEN_HOST:-$$HOSTNAME}:$$HTTP_PORT" --no-dashboard
        --nthreads "$$WORKER_THREADS" --memory-limit "$$WORKER_MEMORY"
    mem_limit: ${WORKER_MEMORY_GB:-2}g
    scale: ${WORKERS:-2}

  jupyter:
    <<: *service
    depends_on:
      scheduler:
        condition: service_healthy
    environment:
      LISTEN_HOST: jupyter
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
      HTTP_PORT: "8888"
      HEALTH_PATH: /api
      # Left empty, Jupyter makes up a token.
      JUPYTER_TOKEN: ${JUPYTER_TOKEN:-}
      STREAMRFF_SCRATCH: /data
    command:
      - sh
      - -c
      - >-
        exec jupyter lab --no-browser
        --ip "$$LISTEN_HOST" --port "$$HTTP_PORT" --ServerApp.port_retries 0
        --ServerApp.root_dir notebooks
    ports:
      - 127.0.0.1:${JUPYTER_PORT:-8888}:8888
    volumes:
      - data:/data
      - notebooks:/home/streamrff/notebooks
    mem_limit: ${JUPYTER_MEMORY_GB:-2}g

volumes:
  data:
  notebooks:
