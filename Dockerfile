FROM node:22-bookworm-slim AS build
WORKDIR /app
COPY . .
# The native modules ship prebuilt in their npm packages, so no install script has to run.
RUN npm ci --ignore-scripts \
 && node scripts/build.js --no-types \
 && npm ci --ignore-scripts --omit=dev --workspaces=false \
 && chmod -R a+rX . \
 && chmod 755 docker/health.js

FROM node:22-bookworm-slim
ENV NODE_ENV=production
RUN ln -s /opt/tiercache/dist/cli.js /usr/local/bin/tiercache \
 && ln -s /opt/tiercache/docker/health.js /usr/local/bin/tiercache-health \
 && install -d -o node -g node /data
COPY --from=build /app/node_modules /opt/tiercache/node_modules
COPY --from=build /app/package.json /opt/tiercache/package.json
COPY --from=build /app/docker /opt/tiercache/docker
COPY --from=build /app/proto /opt/tiercache/proto
COPY --from=build /app/dist /opt/tiercache/dist
USER node
WORKDIR /data
ENTRYPOINT ["tiercache"]
CMD ["--help"]
