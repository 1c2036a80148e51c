import type { Accept, DownMessage, Link, LinkHandler, Message, UpMessage } from '@tiercache/core';
import type { Process } from './process.ts';
import type { Scheduler } from './scheduler.ts';

export interface Listener {
  readonly process: Process;
  readonly accept: Accept;
}

/** Sees each message as it is sent, and again just before it is handled. It may crash or pause the receiver. */
export type Tap = (step: 'send' | 'receive', from: string, to: string, message: Message) => void;

/** The way from one node to another, which all links between them share. */
export class Path {
  /** Nothing passes, and neither end is told. What was sent arrives when the cut ends, if its link still lives. */
  cut = false;
  delayMs = 0;
  /** Pipes that wait for the cut to end. */
  readonly stalled = new Set<() => void>();

  restore(): void {
    this.cut = false;
    this.delayMs = 0;
    const stalled = [...this.stalled];
    this.stalled.clear();
    for (const pump of stalled) pump();
  }
}

/** One end of a link, with the pipe that leads from it to the other end. */
class End<Out extends Message, In extends Message> implements Link<Out> {
  backlog = 0;
  open = true;
  /** Absent at the parent's end until the connection arrives. */
  process: Process | undefined;
  handler: LinkHandler<In> | undefined;
  peer!: End<In, Out>;
  private readonly pipe: { readonly dueAt: number; readonly arrive: () => void }[] = [];
  private readonly path: Path;

  constructor(
    private readonly network: Network,
    readonly from: string,
    readonly to: string,
  ) {
    this.path = network.path(from, to);
  }

  send(message: Out): void {
    if (!this.open) return;
    const { network, from, to, peer } = this;
    const bytes = sizeOf(message);
    this.backlog += bytes;
    network.observe('send', from, to, message);
    this.transmit(() =>
      peer.process?.deliver(() => {
        this.backlog -= bytes;
        if (peer.open) network.observe('receive', from, to, message);
        if (peer.open) peer.handler?.onMessage(message);
      }),
    );
  }

  close(reason = 'closed by the peer'): void {
    if (!this.open) return;
    this.open = false;
    this.transmit(() => this.peer.end(reason));
  }

  /** Tells this end that the link is over. */
  end(reason: string): void {
    this.process?.deliver(() => {
      if (!this.open) return;
      this.open = false;
      this.handler?.onClose(reason);
    });
  }

  /** Loses all but the first `count` things in the pipe. */
  lose(count = 0): void {
    this.pipe.length = Math.min(count, this.pipe.length);
  }

  transmit(arrive: () => void): void {
    const { scheduler, latency } = this.network;
    const delayMs = latency() + this.path.delayMs;
    if (this.pipe.push({ dueAt: scheduler.now + delayMs, arrive }) === 1) scheduler.after(delayMs, this.pump);
  }

  private readonly pump = (): void => {
    const { scheduler } = this.network;
    for (let next = this.pipe[0]; next; next = this.pipe[0]) {
      if (this.path.cut) {
        this.path.stalled.add(this.pump);
        return;
      }
      if (next.dueAt > scheduler.now) {
        scheduler.after(next.dueAt - scheduler.now, this.pump);
        return;
      }
      this.pipe.shift();
      next.arrive();
    }
  };
}

type ChildEnd = End<UpMessage, DownMessage>;

/** Links that keep their order and skip nothing while they live, as TCP does. A node's address is its id. */
export class Network {
  readonly taps: Tap[] = [];
  private readonly paths = new Map<string, Path>();
  private links: ChildEnd[] = [];

  constructor(
    readonly scheduler: Scheduler,
    readonly latency: () => number,
    /** What a connection finds at an address. */
    private readonly listenerAt: (address: string) => Listener | 'refused' | 'silent',
  ) {}

  path(from: string, to: string): Path {
    const name = `${from} ${to}`;
    const path = this.paths.get(name) ?? new Path();
    this.paths.set(name, path);
    return path;
  }

  restoreAll(): void {
    for (const path of this.paths.values()) path.restore();
  }

  observe(step: 'send' | 'receive', from: string, to: string, message: Message): void {
    for (const tap of this.taps) tap(step, from, to, message);
  }

  dial(process: Process, address: string, handler: LinkHandler<DownMessage>): Link<UpMessage> {
    const child: ChildEnd = new End(this, process.id, address);
    const parent = new End<DownMessage, UpMessage>(this, address, process.id);
    Object.assign(child, { peer: parent, process, handler });
    parent.peer = child;
    this.links = this.links.filter((link) => link.open || link.peer.open);
    this.links.push(child);

    child.transmit(() => {
      const listener = this.listenerAt(address);
      if (listener === 'refused') parent.close('connection refused');
      if (typeof listener === 'string') parent.open = false;
      else {
        parent.process = listener.process;
        listener.process.deliver(() => {
          parent.handler = listener.accept(parent);
        });
      }
    });
    return child;
  }

  /** The links between two nodes break, losing what is under way. `told` says which nodes learn of it. */
  break(a: string, b: string, told: (id: string) => boolean = () => true): void {
    for (const end of this.ends()) {
      if (!(end.from === a && end.to === b) && !(end.from === b && end.to === a)) continue;
      end.lose();
      end.transmit = () => {};
      if (told(end.from)) end.end('connection lost');
    }
  }

  /** A dead process's links end. Of what it had sent, the first `surviving()` things on each link still arrive. */
  disconnect(process: Process, silently: boolean, surviving: () => number): void {
    for (const end of this.ends()) {
      if (end.process !== process || !end.open) continue;
      end.lose(surviving());
      if (silently) end.open = false;
      else end.close('connection lost');
    }
  }

  private ends(): (ChildEnd | End<DownMessage, UpMessage>)[] {
    return this.links.flatMap((child) => [child, child.peer]);
  }
}

function sizeOf(message: Message): number {
  return 20 + ('entry' in message ? (message.entry?.data.length ?? 0) : 0);
}
