// Generated from proto/tiercache/v1/peer.proto by `npm run generate`. Do not edit.
import type * as core from '@tiercache/core';
import { MalformedFrame, type Reader } from '../reader.ts';
import type { Writer } from '../writer.ts';
import { readEntry, writeEntry, VALUE_KIND, ERROR_CODE } from './messages.ts';

export function writeParcel(w: Writer, tag: number, m: core.Parcel): void {
  const start = w.begin(tag);
  if (m.from !== '') w.string(10, m.from);
  if (m.view !== 0) w.uint64(16, m.view);
  if (m.serial !== 0) w.uint64(24, m.serial);
  for (const item of m.items) writeItem(w, 34, item);
  if (m.urgent !== false) w.bool(40, m.urgent);
  for (const item of m.kept) writeMark(w, 50, item);
  for (const item of m.drops) writeMark(w, 58, item);
  for (const item of m.dropped) writeMark(w, 66, item);
  for (const item of m.asks) writeAsk(w, 74, item);
  for (const item of m.verdicts) writeVerdict(w, 82, item);
  for (const item of m.surveys) writeSurvey(w, 90, item);
  for (const item of m.findings) writeFinding(w, 98, item);
  w.end(start);
}

export function readParcel(r: Reader): core.Parcel {
  const end = r.begin();
  let $from = '';
  let $view = 0;
  let $serial = 0;
  const $items: core.Item[] = [];
  let $urgent = false;
  const $kept: core.Mark[] = [];
  const $drops: core.Mark[] = [];
  const $dropped: core.Mark[] = [];
  const $asks: core.Ask[] = [];
  const $verdicts: core.Verdict[] = [];
  const $surveys: core.Survey[] = [];
  const $findings: core.Finding[] = [];
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 10: $from = r.string(); break;
      case 16: $view = r.uint64(); break;
      case 24: $serial = r.uint64(); break;
      case 34: r.append($items, readItem(r)); break;
      case 40: $urgent = r.bool(); break;
      case 50: r.append($kept, readMark(r)); break;
      case 58: r.append($drops, readMark(r)); break;
      case 66: r.append($dropped, readMark(r)); break;
      case 74: r.append($asks, readAsk(r)); break;
      case 82: r.append($verdicts, readVerdict(r)); break;
      case 90: r.append($surveys, readSurvey(r)); break;
      case 98: r.append($findings, readFinding(r)); break;
      default: r.skip(tag);
    }
  }
  return { from: $from, view: $view, serial: $serial, items: $items, urgent: $urgent, kept: $kept, drops: $drops, dropped: $dropped, asks: $asks, verdicts: $verdicts, surveys: $surveys, findings: $findings };
}

function writeMark(w: Writer, tag: number, m: core.Mark): void {
  const start = w.begin(tag);
  if (m.segment !== 0) w.uint32(8, m.segment);
  if (m.key !== '') w.string(18, m.key);
  if (m.stamp !== 0) w.uint64(24, m.stamp);
  w.end(start);
}

function readMark(r: Reader): core.Mark {
  const end = r.begin();
  let $segment = 0;
  let $key = '';
  let $stamp = 0;
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 8: $segment = r.uint32(); break;
      case 18: $key = r.string(); break;
      case 24: $stamp = r.uint64(); break;
      default: r.skip(tag);
    }
  }
  return { segment: $segment, key: $key, stamp: $stamp };
}

function writeItem(w: Writer, tag: number, m: core.Item): void {
  const start = w.begin(tag);
  if (m.segment !== 0) w.uint32(8, m.segment);
  if (m.key !== '') w.string(18, m.key);
  if (m.stamp !== 0) w.uint64(24, m.stamp);
  writeEntry(w, 34, m.entry);
  for (const item of m.receipts) writeKeyReceipt(w, 42, item);
  w.double(49, m.horizon);
  w.end(start);
}

function readItem(r: Reader): core.Item {
  const end = r.begin();
  let $segment = 0;
  let $key = '';
  let $stamp = 0;
  let $entry: core.Entry | undefined;
  const $receipts: core.KeyReceipt[] = [];
  let $horizon = 0;
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 8: $segment = r.uint32(); break;
      case 18: $key = r.string(); break;
      case 24: $stamp = r.uint64(); break;
      case 34: $entry = readEntry(r); break;
      case 42: r.append($receipts, readKeyReceipt(r)); break;
      case 49: $horizon = r.double(); break;
      default: r.skip(tag);
    }
  }
  if ($entry === undefined) throw new MalformedFrame('Item.entry is missing');
  return { segment: $segment, key: $key, stamp: $stamp, entry: $entry, receipts: $receipts, horizon: $horizon };
}

function writeKeyReceipt(w: Writer, tag: number, m: core.KeyReceipt): void {
  const start = w.begin(tag);
  if (m.client !== '') w.string(10, m.client);
  if (m.seq !== 0) w.uint64(16, m.seq);
  w.double(25, m.date);
  if (m.version !== 0) w.uint64(32, m.version);
  w.end(start);
}

function readKeyReceipt(r: Reader): core.KeyReceipt {
  const end = r.begin();
  let $client = '';
  let $seq = 0;
  let $date = 0;
  let $version = 0;
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 10: $client = r.string(); break;
      case 16: $seq = r.uint64(); break;
      case 25: $date = r.double(); break;
      case 32: $version = r.uint64(); break;
      default: r.skip(tag);
    }
  }
  return { client: $client, seq: $seq, date: $date, version: $version };
}

function writeAsk(w: Writer, tag: number, m: core.Ask): void {
  const start = w.begin(tag);
  if (m.id !== 0) w.uint64(8, m.id);
  if (m.segment !== 0) w.uint32(16, m.segment);
  if (m.key !== '') w.string(26, m.key);
  if (m.timeoutMs !== 0) w.uint32(32, m.timeoutMs);
  if (m.haveVersion !== 0) w.uint64(40, m.haveVersion);
  if (m.edit !== undefined) writeEdit(w, 50, m.edit);
  w.end(start);
}

function readAsk(r: Reader): core.Ask {
  const end = r.begin();
  let $id = 0;
  let $segment = 0;
  let $key = '';
  let $timeoutMs = 0;
  let $haveVersion = 0;
  let $edit: core.Edit | undefined;
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 8: $id = r.uint64(); break;
      case 16: $segment = r.uint32(); break;
      case 26: $key = r.string(); break;
      case 32: $timeoutMs = r.uint32(); break;
      case 40: $haveVersion = r.uint64(); break;
      case 50: $edit = readEdit(r); break;
      default: r.skip(tag);
    }
  }
  return { id: $id, segment: $segment, key: $key, timeoutMs: $timeoutMs, haveVersion: $haveVersion, edit: $edit };
}

function writeEdit(w: Writer, tag: number, m: core.Edit): void {
  const start = w.begin(tag);
  w.uint32(8, VALUE_KIND.indexOf(m.kind) + 1);
  if (m.data !== '') w.bytes(18, m.data);
  if (m.client !== '') w.string(26, m.client);
  if (m.seq !== 0) w.uint64(32, m.seq);
  if (m.floor !== 0) w.uint64(40, m.floor);
  w.double(49, m.date);
  if (m.retry !== false) w.bool(56, m.retry);
  if (m.ifVersion !== undefined) w.uint64(64, m.ifVersion);
  if (m.ttlMs !== undefined) w.uint64(72, m.ttlMs);
  if (m.loadToken !== undefined) w.uint64(80, m.loadToken);
  w.end(start);
}

function readEdit(r: Reader): core.Edit {
  const end = r.begin();
  let $kind: core.ValueKind | undefined;
  let $data = '';
  let $client = '';
  let $seq = 0;
  let $floor = 0;
  let $date = 0;
  let $retry = false;
  let $ifVersion: number | undefined;
  let $ttlMs: number | undefined;
  let $loadToken: number | undefined;
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 8: $kind = r.enum(VALUE_KIND, 'Edit.kind'); break;
      case 18: $data = r.bytes(); break;
      case 26: $client = r.string(); break;
      case 32: $seq = r.uint64(); break;
      case 40: $floor = r.uint64(); break;
      case 49: $date = r.double(); break;
      case 56: $retry = r.bool(); break;
      case 64: $ifVersion = r.uint64(); break;
      case 72: $ttlMs = r.uint64(); break;
      case 80: $loadToken = r.uint64(); break;
      default: r.skip(tag);
    }
  }
  if ($kind === undefined) throw new MalformedFrame('Edit.kind is missing');
  return { kind: $kind, data: $data, client: $client, seq: $seq, floor: $floor, date: $date, retry: $retry, ifVersion: $ifVersion, ttlMs: $ttlMs, loadToken: $loadToken };
}

function writeVerdict(w: Writer, tag: number, m: core.Verdict): void {
  const start = w.begin(tag);
  if (m.id !== 0) w.uint64(8, m.id);
  if (m.version !== 0) w.uint64(16, m.version);
  if (m.entry !== undefined) writeEntry(w, 26, m.entry);
  if (m.refusal !== undefined) writeRefusal(w, 34, m.refusal);
  if (m.retry !== undefined) w.bool(40, m.retry);
  w.end(start);
}

function readVerdict(r: Reader): core.Verdict {
  const end = r.begin();
  let $id = 0;
  let $version = 0;
  let $entry: core.Entry | undefined;
  let $refusal: core.Refusal | undefined;
  let $retry: boolean | undefined;
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 8: $id = r.uint64(); break;
      case 16: $version = r.uint64(); break;
      case 26: $entry = readEntry(r); break;
      case 34: $refusal = readRefusal(r); break;
      case 40: $retry = r.bool(); break;
      default: r.skip(tag);
    }
  }
  return { id: $id, version: $version, entry: $entry, refusal: $refusal, retry: $retry };
}

function writeRefusal(w: Writer, tag: number, m: core.Refusal): void {
  const start = w.begin(tag);
  w.uint32(8, ERROR_CODE.indexOf(m.code) + 1);
  if (m.message !== '') w.string(18, m.message);
  w.end(start);
}

function readRefusal(r: Reader): core.Refusal {
  const end = r.begin();
  let $code: core.ErrorCode | undefined;
  let $message = '';
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 8: $code = r.enum(ERROR_CODE, 'Refusal.code'); break;
      case 18: $message = r.string(); break;
      default: r.skip(tag);
    }
  }
  if ($code === undefined) throw new MalformedFrame('Refusal.code is missing');
  return { code: $code, message: $message };
}

function writeSurvey(w: Writer, tag: number, m: core.Survey): void {
  const start = w.begin(tag);
  if (m.id !== 0) w.uint64(8, m.id);
  if (m.segment !== 0) w.uint32(16, m.segment);
  for (const item of m.keys) w.string(26, item);
  if (m.after !== '') w.string(34, m.after);
  w.end(start);
}

function readSurvey(r: Reader): core.Survey {
  const end = r.begin();
  let $id = 0;
  let $segment = 0;
  const $keys: string[] = [];
  let $after = '';
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 8: $id = r.uint64(); break;
      case 16: $segment = r.uint32(); break;
      case 26: r.append($keys, r.string()); break;
      case 34: $after = r.string(); break;
      default: r.skip(tag);
    }
  }
  return { id: $id, segment: $segment, keys: $keys, after: $after };
}

function writeFinding(w: Writer, tag: number, m: core.Finding): void {
  const start = w.begin(tag);
  if (m.id !== 0) w.uint64(8, m.id);
  if (m.highest !== 0) w.uint64(16, m.highest);
  for (const item of m.items) writeItem(w, 26, item);
  if (m.more !== false) w.bool(32, m.more);
  w.end(start);
}

function readFinding(r: Reader): core.Finding {
  const end = r.begin();
  let $id = 0;
  let $highest = 0;
  const $items: core.Item[] = [];
  let $more = false;
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 8: $id = r.uint64(); break;
      case 16: $highest = r.uint64(); break;
      case 26: r.append($items, readItem(r)); break;
      case 32: $more = r.bool(); break;
      default: r.skip(tag);
    }
  }
  return { id: $id, highest: $highest, items: $items, more: $more };
}

export function writeHeard(w: Writer, tag: number, m: core.Heard): void {
  const start = w.begin(tag);
  if (m.serial !== 0) w.uint64(8, m.serial);
  w.end(start);
}

export function readHeard(r: Reader): core.Heard {
  const end = r.begin();
  let $serial = 0;
  while (r.before(end)) {
    const tag = r.uint32();
    switch (tag) {
      case 8: $serial = r.uint64(); break;
      default: r.skip(tag);
    }
  }
  return { serial: $serial };
}
