# RabbitMQ, hookhop with ./config.toml, and a receiver for its example endpoints. For trying things
# out: the passwords are no secret, and the ports are on loopback only.
name: hookhop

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
    build: .
    depends_on:
      rabbitmq:
        condition: service_healthy
    environment:
      HOOKHOP_BROKER__URL: amqp://hookhop:hookhop@rabbitmq:5672/%2f
      HOOKHOP_ADMIN__LISTEN: 0.0.0.0:9464
      HOOKHOP_ADMIN__TOKEN: ${ADMIN_TOKEN:-change-me}
    ports:
      - 127.0.0.1:9464:9464
    volumes:
      - ./config.toml:/etc/hookhop/config.toml:ro
      - hookhop:/var/lib/hookhop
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

  receiver:
    build: .
    command: [receive, --secret, change-me]
    init: true # as process 1 it would ignore SIGTERM
    network_mode: service:hookhop # so that it is hookhop's 127.0.0.1

volumes:
  rabbitmq:
  hookhop:
