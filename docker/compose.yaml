# docker compose -f docker/compose.yaml up --build
#
# Whoever reaches the scheduler or Jupyter can run code, so ports are published on loopback only.
name: gpuvar

x-image: &image
  image: gpuvar
  pull_policy: never
  init: true
  # Dask passes paths, not files, so every service must see them at the same place.
  volumes:
    - work:/home/rapids/work

x-gpus: &gpus
  shm_size: 1gb
  ulimits:
    memlock: -1
  deploy:
    resources:
      reservations:
        devices:
          - driver: nvidia
            count: all
            capabilities: [gpu]

services:
  # It unpickles task graphs, and those of dask-cudf hold cuDF objects, which need a GPU.
  scheduler:
    <<: [*image, *gpus]
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        - RAPIDS_TAG
    command: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
    ports:
      - "127.0.0.1:8786:8786"
      - "127.0.0.1:8787:8787"

  # One process for each GPU.
  workers:
    <<: [*image, *gpus]
    command: [dask, cuda, worker, "tcp://scheduler:8786"]
    depends_on: [scheduler]

  # Jupyter makes up a token, and prints the address with it in this service's log.
  jupyter:
    <<: [*image, *gpus]
    command: [jupyter, lab, --ip=0.0.0.0, --port=8888, --no-browser]
    working_dir: /home/rapids
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
      GPUVAR_SHARED_FOLDER: /home/rapids/work
    ports:
      - "127.0.0.1:8888:8888"
    depends_on: [scheduler]

volumes:
  work:
