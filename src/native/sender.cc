#include "sender.h"

#include <netinet/udp.h>

#include <cerrno>
#include <cstring>

namespace weir {
namespace {

// The limits of one segmented send (udp(7)).
constexpr size_t kMaxSegments = 64;
constexpr size_t kMaxRunBytes = 65507;

template <typename T>
void append(msghdr& message, int level, int type, T value) {
  auto header = reinterpret_cast<cmsghdr*>(static_cast<char*>(message.msg_control) + message.msg_controllen);
  header->cmsg_len = CMSG_LEN(sizeof value);
  header->cmsg_level = level;
  header->cmsg_type = type;
  memcpy(CMSG_DATA(header), &value, sizeof value);
  message.msg_controllen += CMSG_SPACE(sizeof value);
}

Report causeOf(int error) {
  switch (error) {
    case EAGAIN:
    case ENOBUFS:
    case ENOMEM:
      return kBufferFull;
    case ENETUNREACH:
    case EHOSTUNREACH:
    case ENETDOWN:
    case EAFNOSUPPORT:
      return kUnreachable;
    default:
      return kOtherErrors;
  }
}

}  // namespace

bool Sender::Run::takes(const Destination& next, size_t nextLength) const {
  return next == destination && nextLength <= length && bytes == packets * length && packets < kMaxSegments &&
         bytes + nextLength <= kMaxRunBytes;
}

void Sender::add(Socket& socket, const Destination& destination, std::span<uint8_t> packet) {
  if (packetCount_ == kMaxPackets || (runCount_ > 0 && fd_ != socket.fd.get())) flush();
  fd_ = socket.fd.get();
  size_t length = packet.size();
  bool joins = runCount_ > 0 && segmentation_ && socket.canSegment && runs_[runCount_ - 1].takes(destination, length);
  if (!joins) start(socket, destination, length);
  Run& run = runs_[runCount_ - 1];
  msghdr& message = messages_[runCount_ - 1].msg_hdr;
  packets_[packetCount_++] = {packet.data(), length};
  message.msg_iovlen++;
  run.bytes += length;
  // The segment size is the last control message, so that sendApart can cut it off.
  if (++run.packets == 2) append(message, IPPROTO_UDP, UDP_SEGMENT, static_cast<uint16_t>(run.length));
}

void Sender::start(Socket& socket, const Destination& destination, size_t length) {
  Run& run = runs_[runCount_];
  msghdr& message = messages_[runCount_++].msg_hdr = {};
  run.destination = destination;
  run.length = length;
  run.packets = run.bytes = 0;
  message.msg_name = &run.name;
  message.msg_namelen = run.name.assign(destination.address);
  message.msg_iov = packets_ + packetCount_;
  message.msg_control = run.control;
  int tos = destination.tos & 0xff;
  // Most sockets send only one TOS value, and a packet is cheaper without a control message for it.
  if (socket.tos == 0 && tos != 0 && packetCount_ == 0) socket.adoptTos(tos);
  if (tos != socket.tos) {
    if (destination.address.isIpv4()) append(message, IPPROTO_IP, IP_TOS, tos);
    else append(message, IPPROTO_IPV6, IPV6_TCLASS, tos);
  }
  const Address* from = locals_.of(destination.socket);
  if (!from || from->isIpv4() != destination.address.isIpv4()) return;
  SocketAddress source;
  source.assign(*from);
  if (from->isIpv4()) append(message, IPPROTO_IP, IP_PKTINFO, in_pktinfo{0, source.v4.sin_addr, {}});
  else append(message, IPPROTO_IPV6, IPV6_PKTINFO, in6_pktinfo{source.v6.sin6_addr, 0});
}

// Sends a lone packet with sendto, for which the kernel has less to copy than for sendmmsg.
bool Sender::sendAlone() {
  const msghdr& message = messages_[0].msg_hdr;
  if (packetCount_ != 1 || message.msg_controllen > 0) return false;
  const auto& [bytes, length] = packets_[0];
  if (sendto(fd_, bytes, length, 0, &runs_[0].name.any, message.msg_namelen) < 0) {
    report_[causeOf(errno)]++;
  }
  return true;
}

void Sender::flush() {
  // sendmmsg stops at a message that fails, and tells why only when that message is the first.
  for (size_t next = sendAlone() ? 1 : 0; next < runCount_;) {
    int sent = sendmmsg(fd_, messages_ + next, runCount_ - next, 0);
    if (sent < 0) {
      if (runs_[next].packets > 1) sendApart(messages_[next].msg_hdr, errno);
      else report_[causeOf(errno)]++;
      next++;
    }
    for (; sent > 0; sent--) {
      size_t packets = runs_[next++].packets;
      if (packets == 1) continue;
      report_[kSegmentedSends]++;
      report_[kSegmentedPackets] += packets;
    }
  }
  packetCount_ = runCount_ = 0;
}

// Sends one by one what was refused as a run, as it is when the segments exceed the path's MTU.
void Sender::sendApart(msghdr message, int error) {
  // The device cannot checksum segments, or the route has IPsec. That will not change.
  if (error == EIO) segmentation_ = false;
  message.msg_controllen -= CMSG_SPACE(sizeof(uint16_t));
  for (iovec& packet : std::span(message.msg_iov, message.msg_iovlen)) {
    message.msg_iov = &packet;
    message.msg_iovlen = 1;
    if (sendmsg(fd_, &message, 0) < 0) report_[causeOf(errno)]++;
  }
}

}  // namespace weir
