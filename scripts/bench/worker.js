// A contestant's process. It answers the calls of contestant.js, one at a time.
import { prepareReads } from './load.js';
import { prepareMix } from './mixed-load.js';

let run;
const methods = {
  async prepare({ driver, options, servers, load }) {
    const { open } = await import(`./contestants/${driver}.js`);
    const prepare = load.writeShare ? prepareMix : prepareReads;
    run = await prepare(await open(servers, options), load);
  },
  run: (durationMs) => run(durationMs),
};

process.on('message', ({ method, argument }) => {
  methods[method](argument).then(
    (result) => process.send({ result }),
    (error) => process.send({ error: error.message }),
  );
});
process.on('disconnect', () => process.exit());
