# From the top of the repository: docker build -f deploy/Dockerfile -t weir .
# The addon links to Node's own OpenSSL, so both stages have one version of Node.
ARG NODE_VERSION=24

FROM node:${NODE_VERSION}-bookworm AS build
WORKDIR /app
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json ./
COPY .tools .tools
COPY src src
# A build without the addon only warns, and would make an image without WebRTC.
RUN npm run build && ls build/*.node
RUN npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM node:${NODE_VERSION}-bookworm-slim
WORKDIR /app
COPY --from=build /app/node_modules node_modules
COPY --from=build /app/package.json ./
COPY --from=build /app/.tools/addon.mjs .tools/
# The addon is found by a hash of its sources.
COPY --from=build /app/src/native src/native
COPY --from=build /app/build build
COPY --from=build /app/dist dist
COPY LICENSE ./
RUN install -d -m 700 -o 1000 -g 1000 /var/lib/weir /var/lib/weir-recordings
# The base image's "node", by number so that Kubernetes can tell that it is not root.
USER 1000:1000
ENV NODE_ENV=production WEIR_HTTP=0.0.0.0:8080 WEIR_MEDIA_ADDRESS=0.0.0.0
ENV WEIR_STATE=/var/lib/weir XDG_STATE_HOME=/var/lib
EXPOSE 8080
# A certificate is for a public name, so it cannot be verified on loopback.
HEALTHCHECK CMD ["node", "-e", "require(process.env.WEIR_TLS_CERT ? 'https' : 'http').get({ host: '127.0.0.1', port: process.env.WEIR_HTTP.split(':').pop(), path: '/healthz', rejectUnauthorized: false }, (reply) => process.exit(reply.statusCode === 200 ? 0 : 1))"]
ENTRYPOINT ["node", "dist/cli/main.js"]
CMD ["serve"]
