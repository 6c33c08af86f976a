# Gives docker-compose.yml one worker for each GPU. The scheduler and Jupyter get none.
#
#   docker compose --file docker-compose.yml --file deploy/gpu/compose.yml up --build --detach

services:
  worker:
    image: streamrff:local-gpu
    pull_policy: build
    build:
      context: .
      dockerfile: deploy/Dockerfile
      target: gpu
    environment:
      HOST_MEMORY_GB: ${GPU_HOST_MEMORY_GB:-16}
    command:
      - sh
      - -c
      - LISTEN_HOST="$${LISTEN_HOST:-$$HOSTNAME}" exec start-workers.sh "$$DASK_SCHEDULER_ADDRESS"
    mem_limit: ${GPU_HOST_MEMORY_GB:-16}g
    scale: 1
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  jupyter:
    environment:
      DASK_STREAMRFF__DEVICE: cuda
