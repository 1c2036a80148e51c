import { api, explain, type HolderList } from '../api.ts';
import { byId, type Content, html, show, state, table } from '../dom.ts';
import { size, visible } from '../format.ts';

/** Shows which nodes hold a copy of the chosen key. */
export class HoldersPanel {
  holders: HolderList | undefined;
  private followed: { cache: string; key: string } | undefined;

  follow(cache: string, key: string): void {
    this.followed = { cache, key };
    this.holders = undefined;
    byId('holders').hidden = false;
    show(byId('holders-key'), html('code', {}, visible(key, 60)), ` in ${cache}`);
    show(byId('holders-list'), state('quiet', 'Asking the nodes…'));
  }

  async refresh(): Promise<void> {
    const { followed } = this;
    if (!followed) return;
    const answer = await api.holders(followed.cache, followed.key).catch(explain);
    if (followed !== this.followed) return;
    const failed = typeof answer === 'string';
    this.holders = failed ? undefined : answer;
    show(byId('holders-list'), ...(failed ? [state('bad', visible(answer))] : describe(answer)));
  }
}

function describe({ holders, unanswered }: HolderList): Content[] {
  const newest = Math.max(...holders.map(({ version }) => version));
  const rows = holders.map((copy) => {
    const served = copy.state !== 'frozen' && copy.state !== 'suspect';
    const behind = copy.version < newest;
    return [
      copy.id,
      String(copy.version),
      state(served && !behind ? 'good' : 'warn', behind ? `${copy.state}, older` : copy.state),
      copy.kind === 'missing' ? 'missing' : size(copy.size),
    ];
  });
  return [
    rows.length > 0 ? table(['Node', 'Version', 'State', 'Size'], rows) : html('p', {}, 'No node holds this key.'),
    html('p', { class: 'hint' }, unanswered.length > 0 ? `No answer from ${unanswered.join(', ')}.` : ''),
  ];
}
