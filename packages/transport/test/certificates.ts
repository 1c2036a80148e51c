/** Certificates that openssl makes for a test, so that none is kept in the repository to expire. */
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';

/** A certificate and its key, as contents and as files. */
export type Identity = ReturnType<typeof make>;

function make(dir: string, name: string, ...args: string[]) {
  const files = { cert: join(dir, `${name}.pem`), key: join(dir, `${name}.key`) };
  const key = ['-newkey', 'ec', '-pkeyopt', 'ec_paramgen_curve:P-256', '-nodes', '-keyout', files.key];
  execFileSync('openssl', ['req', '-x509', '-subj', `/CN=${name}`, ...key, '-out', files.cert, ...args], {
    stdio: 'pipe',
  });
  return { files, cert: readFileSync(files.cert), key: readFileSync(files.key) };
}

export function makeAuthority(dir: string, name: string) {
  const own = make(dir, name);
  return {
    ...own,
    /** `names` as openssl spells them, such as `IP:127.0.0.1,DNS:localhost`. */
    issue(subject: string, names = `DNS:${subject}`): Identity {
      const extensions = ['-addext', `subjectAltName=${names}`, '-addext', 'basicConstraints=critical,CA:FALSE'];
      return make(dir, subject, '-CA', own.files.cert, '-CAkey', own.files.key, ...extensions);
    },
  };
}
