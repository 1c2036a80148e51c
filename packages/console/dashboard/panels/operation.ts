import { api, type Cluster, explain, type OperationRequest, type OperationResult } from '../api.ts';
import { byId, facts, html, setOptions, show, state, whileBusy } from '../dom.ts';
import { duration, visible } from '../format.ts';

const OPERATIONS: readonly OperationRequest['op'][] = ['read', 'write', 'crit-read', 'crit-write', 'delete'];

export interface OperationEvents {
  /** Tracing needs the admin role, and an operation does not. */
  mayTrace(): boolean;
  onStart(): void;
  onOutcome(title: string, outcome: OperationResult): void;
  onKey(cache: string, key: string): void;
}

export class OperationPanel {
  private readonly op = byId('op', HTMLSelectElement);
  private readonly client = byId('client', HTMLSelectElement);
  private readonly cache = byId('cache', HTMLSelectElement);
  private readonly key = byId('key', HTMLInputElement);
  private readonly value = byId('value', HTMLInputElement);
  private readonly result = byId('result');

  constructor(private readonly events: OperationEvents) {
    const form = byId('operation', HTMLFormElement);
    form.addEventListener('submit', (event) => {
      event.preventDefault();
      void whileBusy(byId('run'), () => this.run());
    });
    this.op.addEventListener('change', () => {
      this.value.disabled = !this.op.value.endsWith('write');
    });
    byId('locate').addEventListener('click', () => {
      if (form.reportValidity()) events.onKey(this.cacheName, this.key.value);
    });
  }

  setClients({ nodes }: Cluster): void {
    const ids = ['client', 'l2', 'l1'].flatMap((tier) => nodes.filter(({ role }) => role === tier).map(({ id }) => id));
    setOptions(this.client, [['', 'Any client'], ...ids.map((id) => [id, id] as const)]);
  }

  setCaches(names: readonly string[]): void {
    setOptions(
      this.cache,
      names.map((name) => [name, name]),
    );
  }

  private get cacheName(): string {
    return this.cache.value || 'default';
  }

  private async run(): Promise<void> {
    const op = OPERATIONS.find((name) => name === this.op.value) ?? 'read';
    const [cache, key] = [this.cacheName, this.key.value];
    const title = `${this.op.selectedOptions[0]?.text} of ${visible(key, 60)}`;
    this.events.onStart();
    show(this.result, state('quiet', 'Running…'));
    try {
      const outcome = await api.perform({
        op,
        cache,
        key,
        value: this.value.disabled ? undefined : this.value.value,
        client: this.client.value || undefined,
        trace: this.events.mayTrace(),
      });
      show(this.result, describe(outcome));
      this.events.onOutcome(title, outcome);
      if (this.events.mayTrace()) this.events.onKey(cache, key);
    } catch (error) {
      show(this.result, state('bad', visible(explain(error))));
    }
  }
}

function describe({ result: { outcome, kind, value }, path, version, durationMs }: OperationResult): HTMLElement {
  const text = typeof value === 'string' && kind !== 'json' ? value : JSON.stringify(value);
  const found = outcome === 'ok' && value !== undefined;
  const took = `in ${duration(durationMs)}`;
  return facts({
    Outcome: outcome === 'ok' ? state('good', `done ${took}`) : state('quiet', `missing, ${took}`),
    [kind === 'bytes' ? 'Base64' : 'Value']: found && (text === '' ? '(empty)' : html('code', {}, visible(text))),
    Version: version > 0 && String(version),
    Path: path.join(' → '),
  });
}
