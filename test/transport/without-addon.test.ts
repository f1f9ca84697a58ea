import { expect, test, vi } from 'vitest';
import { createIdentity } from '../../src/transport/dtls/identity.ts';
import { SimNetwork } from '../support/sim-network.ts';
import { openLink, simTransport } from '../support/sim-transport.ts';

vi.mock('../../src/native/addon.ts', () => ({ loadAddon: () => ({ reason: 'no compiler was found' }) }));

const sdes = { suite: 'AES_CM_128_HMAC_SHA1_80', localKey: Buffer.alloc(30).toString('base64') };

test.each([
  ['SDES', { channels: [{ id: 'main', sdes }] }],
  ['DTLS', { dtls: { identity: createIdentity(), fingerprints: [] } }],
])('without the addon, %s is refused with the reason, and plain links still open', (_, fields) => {
  const weir = simTransport(new SimNetwork());
  expect(() => openLink(weir, fields)).toThrow(/native addon.*no compiler was found/);
  expect(weir.host.ports()).toEqual([20000]);
  openLink(weir);
  expect(weir.host.ports()).toHaveLength(2);
});
