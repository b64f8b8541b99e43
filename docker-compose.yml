# A broker, a simulation and a controller, each in a container. docs/controllers.md explains it.
#
#     mkdir -p out && docker compose up --build --exit-code-from simulation
#     docker compose up --build --scale worker=4 scheduler worker

x-selfheal: &selfheal
  build: .
  init: true
  user: "${HOST_UID:-1000}:${HOST_GID:-1000}"

services:
  broker:
    image: eclipse-mosquitto:2
    command: mosquitto -c /mosquitto/config/mosquitto.conf
    ports: ["127.0.0.1:1883:1883"]
    volumes: ["./docker/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro"]

  agent:
    <<: *selfheal
    command: selfheal agent ${AGENT:-builtin} --broker mqtt://broker:1883 --wait 60
    depends_on: [broker]

  simulation:
    <<: *selfheal
    command: >-
      selfheal run ${SCENARIO:-ieee33-double-fault} --controller external
      --broker mqtt://broker:1883 --out /results/${RUN:-run}
    depends_on: [broker, agent]
    volumes: ["./out:/results"]

  # For `selfheal stress --scheduler tcp://127.0.0.1:8786`. A scheduler runs whatever it is sent,
  # so its ports stay on loopback.
  scheduler:
    <<: *selfheal
    profiles: [cluster]
    command: dask scheduler --port 8786 --dashboard-address :8787
    ports: ["127.0.0.1:8786:8786", "127.0.0.1:8787:8787"]

  worker:
    <<: *selfheal
    profiles: [cluster]
    command: dask worker tcp://scheduler:8786 --nworkers 1 --nthreads 1
    depends_on: [scheduler]
