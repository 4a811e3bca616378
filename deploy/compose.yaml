# One server that keeps its data. From the repository's root:
#   (umask 077; echo "KEYLOOM_REQUIREPASS=$(openssl rand -hex 16)" > deploy/.env)
#   docker compose -f deploy/compose.yaml up -d
services:
  keyloom:
    image: keyloom
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    environment:
      KEYLOOM_REQUIREPASS: ${KEYLOOM_REQUIREPASS:?put a password in deploy/.env}
      KEYLOOM_APPENDONLY: "yes"
    ports:
      - "127.0.0.1:6379:6379"
    volumes:
      - data:/data
    # The number of shards and maxmemory follow from these two.
    cpus: 2
    mem_limit: 1g
    memswap_limit: 1g
    pids_limit: 512
    ulimits:
      nofile: 65536
    healthcheck:
      test: [CMD, keyloom, --health-check]
      interval: 10s
      timeout: 5s
    restart: unless-stopped
    stop_grace_period: 1m
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

volumes:
  data:
