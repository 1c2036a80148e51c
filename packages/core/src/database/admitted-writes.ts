import { ChurnMap } from '../churn-map.ts';
import type { ClientWrite } from '../messages.ts';
import type { AdmittedWrite } from './admitted-write.ts';

/** The writes in progress, by client and sequence number. A single table would need a new string as the key of each. */
export class AdmittedWrites {
  size = 0;
  /** The size of their keys and values. */
  bytes = 0;
  private readonly byClient = new ChurnMap<string, ChurnMap<number, AdmittedWrite>>();

  find({ client, seq }: ClientWrite): AdmittedWrite | undefined {
    return this.byClient.get(client)?.get(seq);
  }

  add(write: AdmittedWrite): void {
    const { client, seq } = write.request;
    let own = this.byClient.get(client);
    if (!own) {
      own = new ChurnMap();
      this.byClient.insert(client, own);
    }
    own.set(seq, write);
    this.size++;
    this.bytes += write.bytes;
  }

  delete({ request: { client, seq }, bytes }: AdmittedWrite): void {
    const own = this.byClient.get(client);
    own?.delete(seq);
    if (own?.size === 0) this.byClient.delete(client);
    this.size--;
    this.bytes -= bytes;
  }

  /** A snapshot. */
  values(): AdmittedWrite[] {
    return this.byClient.values().flatMap((own) => own.values());
  }
}
