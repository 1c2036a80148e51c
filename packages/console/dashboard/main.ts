import { ApiError, api, type Cluster } from './api.ts';
import { setUpCheck } from './panels/check.ts';
import { HoldersPanel } from './panels/holders.ts';
import { NodePanel } from './panels/node.ts';
import { OperationPanel } from './panels/operation.ts';
import { hideSequence, showSequence } from './panels/sequence.ts';
import { showError, showSummary } from './panels/summary.ts';
import { poll } from './poll.ts';
import { ratesBetween } from './rates.ts';
import { setUpThemes } from './theme.ts';
import { TreeView } from './tree/tree-view.ts';

let cluster: Cluster | undefined;
let rates = new Map<string, number>();
let selected: string | undefined;
let path: readonly string[] = [];
/** Set once the token may not list the nodes. Polling then stops, since a retry could reopen the login prompt. */
let authError: 'FORBIDDEN' | 'UNAUTHENTICATED' | undefined;
let knowsCaches = false;

const tree = new TreeView((id) => {
  selected = id;
  draw();
});
const holdersPanel = new HoldersPanel();
const nodePanel = new NodePanel(() => refreshNodes());
const operationPanel = new OperationPanel({
  mayTrace: () => authError === undefined,
  onStart() {
    path = [];
    hideSequence();
    draw();
  },
  onOutcome(title, outcome) {
    path = outcome.path;
    showSequence(title, outcome, cluster?.nodes ?? []);
    draw();
  },
  onKey(cache, key) {
    holdersPanel.follow(cache, key);
    draw();
    refreshHolders();
  },
});
setUpThemes();
setUpCheck();

function draw(): void {
  if (!cluster) return;
  tree.draw({ cluster, rates, selected, path, holders: holdersPanel.holders });
  if (selected !== undefined) nodePanel.draw(selected, cluster, rates.get(selected));
}

const refreshNodes = poll(async () => {
  if (authError) return;
  try {
    const latest = await api.nodes();
    rates = ratesBetween(cluster, latest);
    cluster = latest;
    showSummary(cluster);
    operationPanel.setClients(cluster);
    draw();
  } catch (error) {
    const code = error instanceof ApiError && error.code;
    if (code === 'FORBIDDEN' || code === 'UNAUTHENTICATED') authError = code;
    showError(error, cluster);
  }
});

const refreshHolders = poll(async () => {
  if (authError === 'UNAUTHENTICATED') return;
  await holdersPanel.refresh();
  draw();
});

poll(async () => {
  if (knowsCaches || authError === 'UNAUTHENTICATED') return;
  try {
    const { caches } = await api.caches();
    operationPanel.setCaches(caches.map(({ name }) => name));
    knowsCaches = true;
  } catch (error) {
    // `refreshNodes` reports all other errors. A write-only token cannot list caches, so it is offered the default.
    if (!(error instanceof ApiError && error.code === 'FORBIDDEN')) return;
    operationPanel.setCaches(['default']);
    knowsCaches = true;
  }
});
