// iso-on-tcp as a client of an echo service at TSAP 0x0102, on the loopback port given.
const assert = require("assert");
const { createConnection } = require("iso-on-tcp");

const messages = [1, 1021, 1024, 1025, 100000].map((length) => Buffer.alloc(length, `${length} `));
const options = { host: "127.0.0.1", port: Number(process.argv[2]), srcTSAP: 0x0100, dstTSAP: 0x0102 };
const client = createConnection(options, () => messages.forEach((message) => client.write(message)));

client.on("message", ({ payload }) => {
  assert.ok(payload.equals(messages.shift()));
  if (messages.length === 0) {
    console.log("verified");
    client.close();
  }
});
