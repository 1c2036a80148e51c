import { Expiry } from './expiry.ts';
import type { Feature, Setting } from './feature.ts';
import { Groups } from './groups.ts';
import { Loads } from './loads.ts';
import { Outside } from './outside.ts';
import type { FeatureName } from './plan.ts';
import { Transactions } from './transactions.ts';
import { Watch } from './watch.ts';

export const FEATURES: Readonly<Record<FeatureName, new (setting: Setting) => Feature>> = {
  expiry: Expiry,
  groups: Groups,
  loads: Loads,
  outside: Outside,
  transactions: Transactions,
  watch: Watch,
};
