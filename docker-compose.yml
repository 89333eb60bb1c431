# A gateway, two replicas and PostgreSQL; Dask under the profile `dask`. See docs/deployment.md.

x-confined: &confined
  restart: unless-stopped
  init: true
  read_only: true
  tmpfs: ["/tmp:size=512m,mode=1777"]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  networks: [inside]
  logging: &logging
    driver: json-file
    options: { max-size: 50m, max-file: "4" }

x-jodest: &jodest
  <<: *confined
  build: .

x-replica: &replica
  <<: *jodest
  stop_grace_period: 30s
  # Each worker takes half of its share of this, up to 2 GiB, as its budget for requests.
  mem_limit: "${REPLICA_MEMORY:-4g}"
  environment:
    JODEST_API_KEYS: "${JODEST_API_KEYS:?Set JODEST_API_KEYS in .env; see docs/deployment.md}"
    JODEST_READ_ONLY_API_KEYS: "${JODEST_READ_ONLY_API_KEYS:-}"
    JODEST_DATABASE_URL: postgresql://jodest@database/jodest
    # Apart from the URL, so that it may hold any character.
    PGPASSWORD: &password "${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD in .env; see docs/deployment.md}"
    JODEST_DASK_SCHEDULER: "${JODEST_DASK_SCHEDULER:-}"
    JODEST_WORKERS: "${JODEST_WORKERS:-1}"
    JODEST_ROOT_PATH: "${JODEST_ROOT_PATH:-}"
    JODEST_MAX_BODY_BYTES: &max-body "${JODEST_MAX_BODY_BYTES:-268435456}"
  depends_on:
    database: { condition: service_healthy }

services:
  gateway:
    <<: *confined
    image: nginx:1.28-alpine
    user: "101:101"
    tmpfs: ["/tmp:size=2g,mode=1777"]
    mem_limit: 2560m  # The bodies in /tmp count as memory.
    # The image's entry point fills in the template, and writes it to /tmp/nginx.conf.
    command: [nginx, -p, /tmp, -c, nginx.conf, -e, stderr]
    volumes: ["./deploy/nginx.conf.template:/etc/nginx/templates/nginx.conf.template:ro"]
    environment:
      NGINX_ENVSUBST_OUTPUT_DIR: /tmp
      GATEWAY_LISTEN: "8080"
      GATEWAY_MAX_BODY_BYTES: *max-body
      GATEWAY_TIMEOUT_S: "${GATEWAY_TIMEOUT_S:-300}"
      # nginx resolves a name only once, and a new container may get a new address. So these are fixed.
      GATEWAY_REPLICA_1: "${INSIDE_NETWORK:-172.29.81}.201:8000"
      GATEWAY_REPLICA_2: "${INSIDE_NETWORK:-172.29.81}.202:8000"
    ports: ["${GATEWAY_PUBLISH:-127.0.0.1:8000}:8080"]
    networks: [inside, outside]
    stop_grace_period: 30s
    healthcheck:
      test: [CMD, wget, -q, -Y, "off", -O, /dev/null, "http://127.0.0.1:8080/readyz"]
      interval: 5s
    depends_on:
      replica-1: { condition: service_healthy }
      replica-2: { condition: service_healthy }

  # The image brings its own health check, of /readyz.
  replica-1:
    <<: *replica
    networks:
      inside: { ipv4_address: "${INSIDE_NETWORK:-172.29.81}.201" }

  replica-2:
    <<: *replica
    networks:
      inside: { ipv4_address: "${INSIDE_NETWORK:-172.29.81}.202" }

  database:
    image: postgres:17-alpine
    restart: unless-stopped
    mem_limit: 2g  # Storing a background of 256 MiB takes several copies of it.
    environment:
      POSTGRES_USER: jodest
      POSTGRES_PASSWORD: *password
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [inside]
    logging: *logging
    healthcheck:
      # Over TCP, which the temporary server of a first start does not listen on.
      test: [CMD, pg_isready, -q, -h, 127.0.0.1, -U, jodest]
      interval: 2s
      start_period: 60s

  scheduler:
    <<: *jodest
    profiles: [dask]
    mem_limit: 1g
    command: [dask, scheduler, --port, "8786", --no-dashboard]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8786)).close()"]
      interval: 10s

  worker:
    <<: *jodest
    profiles: [dask]
    mem_limit: "${DASK_WORKER_MEMORY:-2g}"
    command: [nice, dask, worker, "tcp://scheduler:8786", --nthreads, "1", --worker-port, "8788", --no-dashboard]
    deploy:
      replicas: 2
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection((socket.gethostname(), 8788)).close()"]
      interval: 10s
    depends_on:
      scheduler: { condition: service_healthy }

networks:
  outside: {}
  inside:
    internal: true
    ipam:
      config: [{ subnet: "${INSIDE_NETWORK:-172.29.81}.0/24" }]

volumes:
  database: {}
