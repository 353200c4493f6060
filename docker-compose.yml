# RabbitMQ, hookhop with ./config.toml, and a receiver for its example endpoints. For trying things
# out: the passwords are no secret, and the ports are on loopback only.
# The profile `cluster` adds PostgreSQL, a leader and a standby. See docs/install.md.
name: hookhop

x-environment: &environment
  HOOKHOP_BROKER__URL: amqp://hookhop:hookhop@rabbitmq:5672/%2f
  HOOKHOP_ADMIN__LISTEN: 0.0.0.0:9464
  HOOKHOP_ADMIN__TOKEN: ${ADMIN_TOKEN:-change-me}
  HOOKHOP_PORTAL__LISTEN: 0.0.0.0:9465
  HOOKHOP_DELIVERY__ALLOW_NETWORKS: 172.29.87.87/32
  HOOKHOP_REGISTRY__ALLOW_NETWORKS: 172.29.87.87/32
  HOOKHOP_ENDPOINTS__EXAMPLE__URL: http://receiver:8787/vote
  HOOKHOP_ENDPOINTS__EXAMPLE_REFERRALS__URL: http://receiver:8787/api/referral/events

x-cluster-environment: &cluster-environment
  HOOKHOP_BROKER__PREFIX: cluster
  HOOKHOP_SOURCES: '[{ queue = "cluster-votes", declare = true }]'
  HOOKHOP_CLUSTER__URL: postgresql://hookhop:hookhop@postgres/hookhop
  HOOKHOP_REGISTRY__KEY_FILE: /run/secrets/registry-key

x-daemon: &daemon
  build: .
  depends_on:
    rabbitmq:
      condition: service_healthy
  healthcheck:
    test: [CMD, hookhop, check, --connect]
    interval: 30s
    timeout: 20s
    start_period: 10s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  stop_grace_period: 150s
  restart: unless-stopped

services:
  rabbitmq:
    image: rabbitmq:4-management
    hostname: rabbitmq # it stores its queues under this name
    environment:
      RABBITMQ_DEFAULT_USER: hookhop
      RABBITMQ_DEFAULT_PASS: hookhop
    ports:
      - 127.0.0.1:5672:5672
      - 127.0.0.1:15672:15672
    volumes:
      - rabbitmq:/var/lib/rabbitmq
    healthcheck:
      test: [CMD, gosu, rabbitmq, rabbitmq-diagnostics, -q, check_port_connectivity]
      interval: 10s
      timeout: 10s
      start_period: 60s
    restart: unless-stopped

  hookhop:
    <<: *daemon
    environment:
      <<: *environment
      HOOKHOP_PORTAL__PUBLIC_URL: http://127.0.0.1:9465
    ports: ["127.0.0.1:9464:9464", "127.0.0.1:9465:9465"]
    volumes: ["./config.toml:/etc/hookhop/config.toml:ro", "hookhop:/var/lib/hookhop"]

  receiver:
    build: .
    command: [receive, --listen, "0.0.0.0:8787", --secret, change-me]
    init: true # as process 1 it would ignore SIGTERM
    networks:
      default:
        ipv4_address: 172.29.87.87 # the one private address that the guard lets through
    restart: unless-stopped

  postgres:
    profiles: [cluster]
    image: postgres:15
    environment:
      POSTGRES_USER: hookhop
      POSTGRES_PASSWORD: hookhop
    volumes:
      - postgres:/var/lib/postgresql/data
    restart: unless-stopped

  hooks-a:
    <<: *daemon
    profiles: [cluster]
    environment:
      <<: [*environment, *cluster-environment]
      HOOKHOP_CLUSTER__NAME: hooks-a
      HOOKHOP_PORTAL__PUBLIC_URL: http://127.0.0.1:9475
    ports: ["127.0.0.1:9474:9464", "127.0.0.1:9475:9465"]
    volumes: ["./config.toml:/etc/hookhop/config.toml:ro", "hooks-a:/var/lib/hookhop"]
    secrets: [registry-key]

  hooks-b:
    <<: *daemon
    profiles: [cluster]
    environment:
      <<: [*environment, *cluster-environment]
      HOOKHOP_CLUSTER__NAME: hooks-b
      HOOKHOP_PORTAL__PUBLIC_URL: http://127.0.0.1:9485
    ports: ["127.0.0.1:9484:9464", "127.0.0.1:9485:9465"]
    volumes: ["./config.toml:/etc/hookhop/config.toml:ro", "hooks-b:/var/lib/hookhop"]
    secrets: [registry-key]

networks:
  default:
    ipam:
      config:
        - subnet: 172.29.87.0/24
          ip_range: 172.29.87.128/25

secrets:
  registry-key:
    file: ./registry.key

volumes:
  rabbitmq:
  hookhop:
  postgres:
  hooks-a:
  hooks-b:
