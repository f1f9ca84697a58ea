import { Refusal } from '../base/refusal.ts';
import { Block, parseIp } from './cidr.ts';
import { requireCrypto } from './crypto.ts';
import type { SdesDescription, TransportDescription } from './description.ts';
import { fingerprintsToCheck } from './dtls/fingerprints.ts';
import { masterBytes } from './srtp/suites.ts';

function ensure(holds: unknown, complaint: string): asserts holds {
  if (!holds) throw new Refusal('invalid', complaint);
}

/** Refuses a description that cannot be honoured, so that applying one never fails halfway. */
export function validate(description: TransportDescription): void {
  const { port, latch, latchFrom, remote, ice, dtls, channels } = description;
  for (const address of remote ? [remote.address, remote.rtcpAddress] : []) {
    ensure(parseIp(address), `${JSON.stringify(address)} is not an IP address`);
  }
  if (latchFrom !== undefined) new Block(latchFrom);
  ensure(!ice || port === 'shared', 'ICE is served on the shared port only');
  ensure(
    ice || port === 'own' || latch !== 'nat',
    'A plain leg on the shared port is known only by its signalled address: give it one and do not ask for ' +
      'latch "nat", or give it a port of its own',
  );
  ensure(
    !dtls?.role || ice || description.rtcpMux || port === 'own',
    'DTLS-SRTP on the shared port needs a=rtcp-mux',
  );

  const sessionIds = channels.flatMap(({ shim }) => (shim ? [...new Set([shim.rtp, shim.rtcp])] : []));
  ensure(
    channels.length === 1 || channels.every(({ shim }) => shim),
    'RTP sessions that share a port need a=session-mux-id',
  );
  ensure(
    sessionIds.every((id, i) => id === (id & 0xff) && sessionIds.indexOf(id) === i),
    'Session IDs must differ, and run from 0 to 255',
  );
  ensure(!dtls || sessionIds.length === 0, 'The session-ID shim can be keyed by SDES, but not by DTLS');
  for (const { sdes } of channels) {
    ensure(!(sdes && dtls), 'A transport is keyed by SDES or by DTLS, not by both');
    if (sdes) validateKeys(sdes);
  }
  if (channels.some(({ sdes }) => sdes)) requireCrypto();
  if (dtls) {
    const { certificate, privateKey } = dtls.identity;
    ensure(
      requireCrypto().isDtlsIdentity(certificate, privateKey),
      "Weir's DTLS certificate or key is unusable",
    );
    ensure(
      !dtls.role || fingerprintsToCheck(dtls.fingerprints),
      'DTLS needs an a=fingerprint made with sha-1, sha-224, sha-256, sha-384 or sha-512',
    );
  }
}

function validateKeys({ suite, localKey, remoteKey = localKey }: SdesDescription): void {
  const bytes = masterBytes(suite);
  ensure(
    [localKey, remoteKey].every((key) => Buffer.from(key, 'base64').length === bytes),
    `A key and salt for ${suite} must be ${bytes} bytes long`,
  );
}
