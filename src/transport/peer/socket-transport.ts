import type { Datagram, Ecn } from '../../wire/datagram.ts';
import { classify } from '../../wire/demux.ts';
import type { ReceivedStun } from '../../wire/stun.ts';
import type { LocalPorts, TransportDescription, TransportStats } from '../description.ts';
import { DROP, UNSERVED } from '../drops.ts';
import { DtlsKeying, type KeyingUser, type StoredKeys } from '../dtls/keying.ts';
import { RtcpKeying } from '../dtls/rtcp-keying.ts';
import { DtlsTunnel } from '../dtls/tunnel.ts';
import { IceLite, type IceUser } from '../ice/lite.ts';
import { type LocalNetwork, reaches } from '../networks.ts';
import type { RtpTransport, Transport } from '../transport.ts';
import { Address, UNKNOWN_SOCKET } from '../udp/address.ts';
import { SOCKET_MASK } from '../udp/descriptors.ts';
import type { DatagramHandler, Socket } from '../udp/sockets.ts';
import type { Binding, Handlers } from './binding.ts';
import type { TransportContext } from './context.ts';
import { Latching } from './latching.ts';
import { RtpTransports } from './rtp-transports.ts';

/**
 * The RTCP packet types from SR to APP. No session may use the payload types that look like these
 * (RFC 3551 §6).
 */
const FIRST_RESERVED_TYPE = 200;
const LAST_RESERVED_TYPE = 204;

/** What a transport has learned from its peer, as it is stored. */
interface StoredLink {
  rtp?: [ip: string, port: number];
  rtcp?: [ip: string, port: number];
  dtls?: StoredKeys;
  rtcpDtls?: StoredKeys;
}

/**
 * One flow of datagrams to an endpoint. It joins the flow's ports, its path, its DTLS and its RTP
 * transports.
 */
export class SocketTransport implements Transport, Handlers, IceUser, KeyingUser {
  /** The transport's own sockets. It has none if it is on the shared port. */
  binding: Binding | undefined;
  /** The signalled addresses by which the shared port finds this transport. */
  claims: Address[] = [];
  readonly tunnel: DtlsTunnel;
  path: Latching | IceLite | undefined;

  private readonly rtpTransports: RtpTransports;
  private dtls: DtlsKeying | undefined;
  private rtcpKeying: RtcpKeying | undefined;
  private opaque = false;
  private failed = false;
  private network: LocalNetwork;
  /** The id of the socket that the last valid packet came to, where ICE does not track that. */
  private heardOn = UNKNOWN_SOCKET;

  constructor(
    private readonly id: string,
    private readonly context: TransportContext,
  ) {
    this.rtpTransports = new RtpTransports(context);
    this.network = context.networks[0];
    this.tunnel = new DtlsTunnel(context.drops);
  }

  readonly onRtpPort: DatagramHandler = (datagram, source) => this.receive(datagram, source, false);
  readonly onRtcpPort: DatagramHandler = (datagram, source) => this.receive(datagram, source, true);

  get local(): LocalPorts {
    const { rtp, rtcp } = this.sockets();
    return { port: rtp.port, rtcpPort: rtcp.port };
  }

  sockets(): Binding {
    const { network } = this;
    const socket = this.context.shared.socketOn(network);
    return this.binding ?? { network, rtp: socket, rtcp: socket };
  }

  /**
   * The id of the socket that sends to `to`. Packets leave from the address that the peer sends to (RFC
   * 4961).
   */
  socketFor(to: Address, isRtcp = false): number {
    const { binding, heardOn, context } = this;
    if (binding) {
      const sourceTag = heardOn === UNKNOWN_SOCKET ? binding.network.sourceTag : heardOn & ~SOCKET_MASK;
      return (isRtcp ? binding.rtcp : binding.rtp).id | sourceTag;
    }
    const heard = this.path instanceof IceLite ? to.socket : heardOn;
    if (heard !== UNKNOWN_SOCKET) return heard;
    const network = [this.network, ...context.networks].find((each) => reaches(each, to)) ?? this.network;
    return context.shared.socketOn(network).id | network.sourceTag;
  }

  rtpTransport(id: string): RtpTransport {
    return this.rtpTransports.get(id);
  }

  stats(): TransportStats {
    const rtpTransports = this.rtpTransports.all();
    const destination = this.path?.rtp?.toString();
    const srtpSuite = rtpTransports[0]?.srtp?.suite;
    const sources = [...new Set(this.path?.sources().map(String))];
    let state: TransportStats['state'] = destination || sources.length > 0 ? 'connected' : 'waiting';
    if (state === 'connected' && this.dtls && !srtpSuite) state = 'connecting';
    return {
      id: this.id,
      state: this.failed ? 'failed' : state,
      port: this.local.port,
      sources,
      ...(destination && { destination }),
      ...(destination && { protocol: this.path?.rtp?.connection ? 'tcp' : 'udp' }),
      ...(srtpSuite && { srtpSuite }),
    };
  }

  /** Applies a description that has been validated. Listeners are not told until `onMoved`. */
  update(
    description: TransportDescription,
    network: LocalNetwork,
    binding: Binding | undefined,
    claims: Address[],
  ): void {
    const stored = this.context.checkpoint.part(`link ${this.id}`, () => this.save());
    if (network !== this.network || binding?.rtp !== this.binding?.rtp) this.heardOn = UNKNOWN_SOCKET;
    this.network = network;
    this.binding = binding;
    this.release();
    if (!description.dtls && this.dtls) {
      this.dtls.close();
      this.dtls = undefined;
      this.rtpTransports.sole?.srtp?.clear();
    }
    this.rtpTransports.update(description);
    this.opaque = description.opaque === true;
    if (this.failed) return;
    this.updatePath(description);
    this.claims = claims;
    for (const address of claims) this.context.shared.byAddress.set(address, this);
    if (description.dtls) {
      this.dtls ??= new DtlsKeying(this.context, this);
      if (stored?.dtls) this.dtls.resume(stored.dtls);
      this.dtls.update(description.dtls, description);
      this.takeDtlsKeys();
    }
    this.updateRtcpKeying(description, stored?.rtcpDtls);
    if (stored?.rtp) this.path?.resume(Address.parse(...stored.rtp), false);
    if (stored?.rtcp) this.path?.resume(Address.parse(...stored.rtcp), true);
    this.updateDestinations();
  }

  onMoved(): void {
    this.context.checkpoint.touch();
    this.updateDestinations();
    if (this.path?.rtp) this.dtls?.start();
    if (this.path?.rtcp) this.rtcpKeying?.dtls.start();
    for (const rtpTransport of this.rtpTransports.all()) rtpTransport.announce();
  }

  onCheck(message: ReceivedStun, source: Address, ecn: Ecn): void {
    if (this.path instanceof IceLite) this.path.onCheck(message, source, ecn);
  }

  onDisconnect(source: Address): void {
    if (this.path instanceof IceLite) this.path.onDisconnect(source);
  }

  sendDtls(datagram: Buffer, to = this.path?.rtp): void {
    if (to) this.context.outbox.send(this.socketFor(to), to, datagram, 0);
  }

  onKeys(peer: Address | undefined): void {
    this.takeDtlsKeys();
    if (peer) this.path?.heard(peer, false);
    this.onMoved();
  }

  fail(cause: string): void {
    if (this.failed) return;
    this.failed = true;
    this.stop();
    this.context.onFailure(cause);
  }

  /** The transport set releases the sockets. */
  close(): void {
    this.context.checkpoint.forget(`link ${this.id}`);
    this.stop();
    for (const rtpTransport of this.rtpTransports.all()) rtpTransport.close();
  }

  private receive(datagram: Datagram, source: Address, onRtcpPort: boolean): void {
    const { path, rtpTransports } = this;
    const kind = this.opaque && datagram.end > datagram.start ? 'rtp' : classify(datagram);
    if (kind !== 'rtp' && kind !== 'rtcp') {
      const dtls = onRtcpPort ? this.rtcpKeying?.dtls : this.dtls;
      if (kind === 'dtls' && dtls) this.receiveDtls(dtls, datagram, source, onRtcpPort);
      else this.context.drops.count(UNSERVED[kind]);
      return;
    }

    let rtpTransport = rtpTransports.sole;
    let isRtcp = onRtcpPort || (kind === 'rtcp' && this.mayBeRtcp(datagram));
    if (!rtpTransport) {
      // The shim's session ID is the last byte, outside SRTP (draft-transport-multiplexing §6.1).
      const sessionId = datagram.memory.view.getUint8(--datagram.end);
      rtpTransport = rtpTransports.withSessionId(sessionId);
      if (rtpTransport && rtpTransport.rtpSessionId !== rtpTransport.rtcpSessionId)
        isRtcp = sessionId === rtpTransport.rtcpSessionId;
    }
    const srtp = (onRtcpPort && rtpTransport?.srtcp) || rtpTransport?.srtp;
    const refused = path
      ? (path.screen(source, isRtcp) ?? srtp?.unprotect(datagram, isRtcp))
      : DROP['unknown-source'];
    if (refused || !rtpTransport) {
      this.context.drops.count(refused ?? DROP['unknown-session-id']);
      return;
    }
    rtpTransport.tap.capture?.received(datagram, source, onRtcpPort ? this.local.rtcpPort : this.local.port);
    // The listener may close or update the transport, and so replace its path.
    if (!rtpTransport.deliver(datagram, isRtcp) || path !== this.path) return;
    if (!(path instanceof IceLite) && !onRtcpPort && source.socket !== this.heardOn) {
      this.heardOn = source.socket;
      this.updateDestinations();
    }
    path?.heard(source, isRtcp, srtp?.wasLate);
  }

  /** With a port of its own for RTCP, a session is free to use most of the payload types from 64 to 95. */
  private mayBeRtcp({ memory, start }: Datagram): boolean {
    if (this.binding?.rtp === this.binding?.rtcp) return true;
    const type = memory.view.getUint8(start + 1);
    return type >= FIRST_RESERVED_TYPE && type <= LAST_RESERVED_TYPE;
  }

  private receiveDtls(dtls: DtlsKeying, datagram: Datagram, source: Address, onRtcpPort: boolean): void {
    const refused = this.path?.screen(source, onRtcpPort) ?? dtls.receive(datagram, source);
    if (refused) this.context.drops.count(refused);
  }

  private save(): StoredLink {
    const { rtp, rtcp } = this.path?.learned() ?? {};
    return {
      rtp: rtp && [rtp.ip, rtp.port],
      rtcp: rtcp && [rtcp.ip, rtcp.port],
      dtls: this.dtls?.save(),
      rtcpDtls: this.rtcpKeying?.dtls.save(),
    };
  }

  private takeDtlsKeys(): void {
    const srtp = this.rtpTransports.sole?.srtp;
    if (this.dtls?.keys) srtp?.setKeys(this.dtls.keys);
    else srtp?.clear();
  }

  private updateRtcpKeying(description: TransportDescription, stored: StoredKeys | undefined): void {
    const { dtls, rtcpMux } = description;
    if (dtls && !rtcpMux) {
      this.rtcpKeying ??= new RtcpKeying(
        this.context,
        (datagram, to = this.path?.rtcp) =>
          to && this.context.outbox.send(this.socketFor(to, true), to, datagram, 0),
        (peer) => {
          if (peer) this.path?.heard(peer, true);
          this.onMoved();
        },
      );
      if (stored) this.rtcpKeying.dtls.resume(stored);
      this.rtcpKeying.dtls.update(dtls, description);
      this.rtcpKeying.takeKeys();
    } else {
      this.rtcpKeying?.close();
      this.rtcpKeying = undefined;
    }
    const { sole } = this.rtpTransports;
    if (sole) sole.srtcp = this.rtcpKeying?.srtp;
  }

  private updatePath(description: TransportDescription): void {
    const { context, path } = this;
    const { ice } = description;
    if (ice) {
      this.path = path instanceof IceLite ? path : new IceLite(context, this, ice);
      this.path.update(ice);
    } else {
      const { timeline, destinations } = context;
      this.path =
        path instanceof Latching ? path : new Latching(timeline, destinations, () => this.onMoved());
      this.path.update(description);
    }
    if (path !== this.path) path?.close();
  }

  private updateDestinations(): void {
    const { rtp, rtcp } = this.sockets();
    const destination = ({ port }: Socket, to: Address | undefined, isRtcp: boolean) =>
      to && { socket: this.socketFor(to, isRtcp), port, to };
    for (const rtpTransport of this.rtpTransports.all()) {
      rtpTransport.setDestinations(
        destination(rtp, this.path?.rtp, false),
        destination(rtcp, this.path?.rtcp, true),
      );
    }
  }

  private release(): void {
    for (const address of this.claims) this.context.shared.leave(address, this);
    this.claims = [];
  }

  private stop(): void {
    this.dtls?.close();
    this.rtcpKeying?.close();
    this.path?.close();
    this.dtls = this.rtcpKeying = this.path = undefined;
    this.release();
    this.updateDestinations();
  }
}
