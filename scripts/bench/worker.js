// A contestant's process. It answers the calls of contestant.js, one at a time.
import { prepareLoad } from './load.js';
import { prepareMix } from './mixed-load.js';
import { answer } from './remote.js';

const methods = {
  async prepare({ driver, options, servers, load }) {
    const { open } = await import(`./contestants/${driver}.js`);
    const client = await open(servers, options);
    Object.assign(methods, load.table ? { run: await prepareMix(client, load) } : prepareLoad(client, load));
  },
};

answer(methods);
