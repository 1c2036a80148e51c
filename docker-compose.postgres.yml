# Adds Postgres with a sample shop, and puts the cluster in front of it. See docs/guides/docker.md.
#
#   docker compose -f docker-compose.yml -f docker-compose.postgres.yml up -d

# Compose merges volumes by their place in the container, so this replaces the cluster file and keeps the rest.
x-shop: &shop
  volumes:
    - ./docker/shop.yaml:/etc/tiercache/cluster.yaml:ro,z

services:
  postgres:
    image: postgres:15-bookworm
    command: postgres -c wal_level=logical
    environment:
      POSTGRES_USER: shop
      POSTGRES_PASSWORD: shop
      PGUSER: shop
    # Not 5432, which a Postgres on the host would have.
    ports: ["127.0.0.1:5433:5432"]
    volumes:
      - ./docker/shop.sql:/docker-entrypoint-initdb.d/shop.sql:ro,z
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because while the image runs shop.sql, the server already answers on its Unix socket.
      test: [CMD, pg_isready, --host, 127.0.0.1]
      interval: 2s
      start_period: 60s

  db:
    <<: *shop
    environment:
      DATABASE_URL: postgres://shop:shop@postgres:5432/shop
    # The database node waits for Postgres only so long, and its first start can take longer.
    depends_on:
      postgres: { condition: service_healthy }

  l1-1: *shop
  l1-2: *shop
  l2-1: *shop
  l2-2: *shop
  l2-3: *shop
  l2-4: *shop
  client-1: *shop
  client-2: *shop
  console: *shop

volumes:
  postgres:
