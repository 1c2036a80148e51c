#!/usr/bin/env node
// `tiercache-health PORT` exits with 0 if the node in this container is serving, and with 1 if not.
// It makes the standard gRPC health call over bare HTTP/2: loading a gRPC library every few seconds in every
// container would cost more CPU than the idle cluster does.
import { connect } from 'node:http2';

const TIMEOUT_MS = 3000;
// A gRPC message is a compression flag, a 32-bit length, and that many bytes of protobuf.
const EMPTY_REQUEST = Buffer.from([0, 0, 0, 0, 0]);
const STATUS_SERVING = Buffer.from([0, 0, 0, 0, 2, 0x08, 0x01]);

function exit(status, reason) {
  console.log(reason);
  process.exit(status);
}

const port = process.argv[2];
if (!/^\d+$/.test(port)) exit(1, 'Usage: tiercache-health PORT');
setTimeout(exit, TIMEOUT_MS, 1, `no answer on port ${port}`);

const fail = (error) => exit(1, error.message);
const reply = [];
connect(`http://127.0.0.1:${port}`)
  .on('error', fail)
  .request({
    ':method': 'POST',
    ':path': '/grpc.health.v1.Health/Check',
    'content-type': 'application/grpc',
    te: 'trailers',
  })
  .on('error', fail)
  .on('data', (chunk) => reply.push(chunk))
  .on('end', () => (Buffer.concat(reply).equals(STATUS_SERVING) ? exit(0, 'serving') : exit(1, 'not serving')))
  .end(EMPTY_REQUEST);
