import { generateKeyPairSync, randomBytes, sign, X509Certificate } from 'node:crypto';

export interface Identity {
  /** The certificate, in PEM. */
  certificate: string;
  /** The private key, in PEM. */
  privateKey: string;
  /** The certificate's SHA-256, as `a=fingerprint` writes it. */
  fingerprint: string;
}

/** Encodes one DER element (ITU-T X.690) that is shorter than 64 KiB. */
function der(tag: number, ...parts: Uint8Array[]): Buffer {
  const body = Buffer.concat(parts);
  const size = body.length;
  const length = size < 0x80 ? [size] : size < 0x100 ? [0x81, size] : [0x82, size >> 8, size & 0xff];
  return Buffer.concat([Buffer.from([tag, ...length]), body]);
}

const sequence = (...parts: Uint8Array[]) => der(0x30, ...parts);
const oid = (hex: string) => der(0x06, Buffer.from(hex, 'hex'));

const ECDSA_WITH_SHA256 = sequence(oid('2a8648ce3d040302'));
const COMMON_NAME = sequence(der(0x31, sequence(oid('550403'), der(0x0c, Buffer.from('weir')))));
/**
 * The certificate never expires (RFC 5280 §4.1.2.5), because peers check its signalled fingerprint and not
 * its dates.
 */
const VALIDITY = sequence(der(0x17, Buffer.from('200101000000Z')), der(0x18, Buffer.from('99991231235959Z')));

/** Makes a self-signed P-256 certificate for DTLS-SRTP (RFC 5763 §5). It needs no addon. */
export function createIdentity(): Identity {
  const { publicKey, privateKey } = generateKeyPairSync('ec', { namedCurve: 'P-256' });
  const body = sequence(
    der(0xa0, der(0x02, Buffer.of(2))), // Version 3.
    der(0x02, Buffer.of(1), randomBytes(15)), // A serial number that is positive and has no leading zero.
    ECDSA_WITH_SHA256,
    COMMON_NAME,
    VALIDITY,
    COMMON_NAME,
    publicKey.export({ type: 'spki', format: 'der' }),
  );
  const signature = der(0x03, Buffer.of(0), sign('sha256', body, privateKey));
  const certificate = new X509Certificate(sequence(body, ECDSA_WITH_SHA256, signature));
  return {
    certificate: certificate.toString(),
    privateKey: privateKey.export({ type: 'pkcs8', format: 'pem' }).toString(),
    fingerprint: certificate.fingerprint256,
  };
}
