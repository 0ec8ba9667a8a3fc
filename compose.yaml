# One machine, on MQTT:   docker compose up
# Scaled out, on Kafka:   docker compose up --scale tracker=2 --scale router=3 tracker router
# With your own map:      MAP=./porto.osm.pbf docker compose up
# The brokers have no login, so every port is published on loopback only. See docs/deployment.md.
name: streamroute

x-image: &image
  build:
    context: .
    dockerfile: services/Dockerfile
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-logging: &logging
  driver: local # rotates, unlike the default

x-serving: &serving
  <<: *image
  environment:
    STREAMROUTE_METRICS: 0.0.0.0:9464
    STREAMROUTE_LOG_FORMAT: json
  healthcheck:
    test:
      - CMD
      - python
      - -c
      - from http.client import HTTPConnection as C; c = C('127.0.0.1:9464'); c.request('GET', '/readyz'); exit(c.getresponse().status != 200)
    interval: 10s
    timeout: 5s
    start_period: 10m # on another model of CPU than the image was built on, the kernels compile again
  logging: *logging
  restart: unless-stopped
  stop_grace_period: 20s

x-kafka-role: &kafka-role
  <<: *serving
  profiles: [kafka]
  depends_on:
    build-network: { condition: service_completed_successfully }
    kafka: { condition: service_healthy }
  ports: ["127.0.0.1::9464"] # a free port for each replica
  volumes: ["network:/network:ro", "kernels:/kernels"]

services:
  build-network:
    <<: *image
    command: [build, /map, --output, /network/map.net]
    network_mode: none
    volumes:
      - ${MAP:-./services/streamroute_services/demo_map}:/map:ro
      - network:/network
      - kernels:/kernels

  mosquitto:
    image: eclipse-mosquitto:2.0
    # The shipped settings, but reachable from other containers, and with sessions that outlive a restart.
    command:
      - sh
      - -ec
      - |
        settings=$$(mktemp)
        sed 's/^listener .*/listener 1883 0.0.0.0/' /mosquitto/config/mosquitto.conf > $$settings
        printf '%s\n' 'persistence true' 'persistence_location /mosquitto/data/' 'autosave_interval 10' >> $$settings
        exec mosquitto -c $$settings
    healthcheck:
      test: [CMD, mosquitto_sub, -h, 127.0.0.1, -p, "1883", -t, health, -E]
      interval: 10s
      timeout: 5s
    logging: *logging
    ports: ["127.0.0.1:1883:1883"]
    restart: unless-stopped
    volumes:
      - ./services/mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - mosquitto:/mosquitto/data

  streamroute:
    <<: *serving
    command: [serve, /network/map.net, --bus, "mqtt://mosquitto:1883", --state, /state, --learn-speeds]
    depends_on:
      build-network: { condition: service_completed_successfully }
      mosquitto: { condition: service_healthy }
    ports: ["127.0.0.1:9464:9464"]
    volumes: ["network:/network:ro", "kernels:/kernels", "state:/state"]

  kafka:
    image: apache/kafka:3.9.1
    profiles: [kafka]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: CONTAINERS://:19092,HOST://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: CONTAINERS://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: CONTAINERS:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: CONTAINERS
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      # One broker cannot hold the three copies that are the default.
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      # A topic made by an early producer would lack the service's compaction and retention.
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "127.0.0.1:9092"]
      interval: 15s
      timeout: 15s
      start_period: 1m
    logging: *logging
    ports: ["127.0.0.1:9092:9092"]
    restart: unless-stopped
    volumes: ["kafka:/var/lib/kafka/data"]

  tracker:
    <<: *kafka-role
    command: [serve, /network/map.net, --bus, "kafka://kafka:19092", --role, tracker]

  router:
    <<: *kafka-role
    command: [serve, /network/map.net, --bus, "kafka://kafka:19092", --role, router, --learn-speeds]

volumes:
  network:
  kernels:
  state:
  mosquitto:
  kafka:
