#include "socket.h"

#include <netinet/udp.h>
#include <sys/socket.h>

#include <cerrno>

namespace weir {
namespace {

// A limit, not an allocation: the kernel charges only for what is queued.
constexpr int kBufferBytes = 4 << 20;

bool set(int fd, int level, int option, int value) {
  return setsockopt(fd, level, option, &value, sizeof value) == 0;
}

}  // namespace

socklen_t SocketAddress::assign(const Address& address) {
  if (address.isIpv4()) {
    v4 = {AF_INET, htons(address.port), {htonl(address.words[3])}, {}};
    return sizeof v4;
  }
  v6 = {AF_INET6, htons(address.port), 0, {}, 0};
  for (int i = 0; i < 4; i++) v6.sin6_addr.s6_addr32[i] = htonl(address.words[i]);
  return sizeof v6;
}

Address SocketAddress::toAddress() const {
  if (any.sa_family == AF_INET) return {{0, 0, 0xffff, ntohl(v4.sin_addr.s_addr)}, ntohs(v4.sin_port)};
  const auto& words = v6.sin6_addr.s6_addr32;
  return {{ntohl(words[0]), ntohl(words[1]), ntohl(words[2]), ntohl(words[3])}, ntohs(v6.sin6_port)};
}

int Socket::open(const Address& local) {
  SocketAddress name;
  socklen_t length = name.assign(local);
  fd = Fd(socket(name.any.sa_family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
  if (!fd) return errno;
  int s = fd.get();

  // A socket on "::" serves IPv4 too, so it needs the options of both.
  if (!set(s, IPPROTO_IP, IP_RECVTOS, 1)) return errno;
  if (!local.isIpv4() && !(set(s, IPPROTO_IPV6, IPV6_V6ONLY, 0) && set(s, IPPROTO_IPV6, IPV6_RECVTCLASS, 1))) {
    return errno;
  }
  bool wildcard = (local.isIpv4() ? 0 : local.words[0] | local.words[1] | local.words[2]) == 0 && local.words[3] == 0;
  if (wildcard && !(local.isIpv4() ? set(s, IPPROTO_IP, IP_PKTINFO, 1) : set(s, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1))) {
    return errno;
  }
  // Sandboxed kernels lack some of the rest, and packets flow without them.
  set(s, SOL_SOCKET, SO_TIMESTAMPNS, 1);
  set(s, SOL_SOCKET, SO_RXQ_OVFL, 1);
  // Without CAP_NET_ADMIN, net.core.rmem_max and wmem_max cap these.
  if (!set(s, SOL_SOCKET, SO_RCVBUFFORCE, kBufferBytes)) set(s, SOL_SOCKET, SO_RCVBUF, kBufferBytes);
  if (!set(s, SOL_SOCKET, SO_SNDBUFFORCE, kBufferBytes)) set(s, SOL_SOCKET, SO_SNDBUF, kBufferBytes);
  canSegment = set(s, IPPROTO_UDP, UDP_SEGMENT, 0);

  return bind(s, &name.any, length) == 0 ? 0 : errno;
}

void Socket::adoptTos(uint8_t value) {
  if (!set(fd.get(), IPPROTO_IP, IP_TOS, value)) return;
  // An IPv4 socket refuses this, and has no need of it.
  set(fd.get(), IPPROTO_IPV6, IPV6_TCLASS, value);
  tos = value;
}

}  // namespace weir
