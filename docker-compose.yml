# docker compose up --build                       an aggregator at http://127.0.0.1:8000, and its sensors
# docker compose --profile replicas up --build    also two replicas on PostgreSQL at http://127.0.0.1:8080
# docker compose --profile mqtt up --build        also mosquitto, `dibit mqtt` and devices on a lossy link
#
# The default token and password are for a demo on this machine. Set DIBIT_TOKEN and POSTGRES_PASSWORD in .env.

x-token: &token
  DIBIT_TOKEN: ${DIBIT_TOKEN:-dibit-demo}

x-sensor: &sensor
  build: .
  restart: unless-stopped
  stop_grace_period: 40s
  environment:
    <<: *token
    DIBIT_URL: http://aggregator:8000
    DIBIT_SPOOL: /data/spool
  healthcheck:
    disable: true
  depends_on:
    aggregator:
      condition: service_healthy

x-replica: &replica
  profiles: [replicas]
  build: .
  restart: unless-stopped
  # An aggregator finishes its requests for up to 20 s, and Docker would kill it after 10.
  stop_grace_period: 30s
  environment:
    <<: *token
    DIBIT_DB: postgresql://dibit@postgres:5432/dibit
    PGPASSWORD: ${POSTGRES_PASSWORD:-dibit-demo}
  depends_on:
    postgres:
      condition: service_healthy

services:
  aggregator:
    build: .
    restart: unless-stopped
    environment: *token
    stop_grace_period: 30s
    ports:
      - 127.0.0.1:8000:8000
    volumes:
      - estimates:/data

  sensor-1:
    <<: *sensor
    command: simulate --stream plant --sensors 1 --name north --samples 0 --rate 1000
  sensor-2:
    <<: *sensor
    command: simulate --stream plant --sensors 1 --name south --samples 0 --rate 1000
  sensor-3:
    <<: *sensor
    command: simulate --stream plant --sensors 1 --name east --samples 0 --rate 1000 --distribution uniform
  array:
    <<: *sensor
    command: simulate --stream bridge --array --sensors 3 --dim 9 --sigma 1,0.6,1 --samples 0 --rate 2000

  postgres:
    profiles: [replicas]
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: dibit
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:-dibit-demo}
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, dibit]
      interval: 2s
      retries: 30
    volumes:
      - postgres:/var/lib/postgresql/data
  replica-1: *replica
  replica-2: *replica
  nginx:
    profiles: [replicas]
    image: nginx:1.28-alpine
    restart: unless-stopped
    ports:
      - 127.0.0.1:8080:8080
    volumes:
      - ./deploy/nginx.conf:/etc/nginx/conf.d/default.conf:ro
    depends_on:
      replica-1:
        condition: service_healthy
      replica-2:
        condition: service_healthy
  fleet:
    <<: *sensor
    profiles: [replicas]
    command: simulate --stream fleet --sensors 8 --samples 0 --rate 500
    environment:
      <<: *token
      DIBIT_URL: http://nginx:8080
    depends_on:
      - nginx

  mosquitto:
    profiles: [mqtt]
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    volumes:
      - ./deploy/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data
  bridge:
    <<: *sensor
    profiles: [mqtt]
    command: mqtt mqtt://mosquitto
    depends_on: [aggregator, mosquitto]
  devices:
    <<: *sensor
    profiles: [mqtt]
    command: >-
      simulate --stream field --name node --dim 3 --packets 51 --bits 2.5 --loss 0.2 --broker mqtt://mosquitto
      --samples 0 --rate 100
    depends_on:
      aggregator:
        condition: service_healthy
      bridge:
        condition: service_started

volumes:
  estimates:
  mosquitto:
  postgres:
