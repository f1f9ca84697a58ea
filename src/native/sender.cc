#include "sender.h"

#include <netinet/udp.h>

#include <cerrno>
#include <cstring>

namespace weir {
namespace {

// The limits of one segmented send (udp(7)).
constexpr size_t kMaxSegments = 64;
constexpr size_t kMaxRunBytes = 65507;

// How many of `packets` can leave as one send: those of one flow and length, and a shorter last one.
size_t runLength(std::span<const Outgoing*> packets) {
  const Outgoing& first = *packets[0];
  size_t count = 1;
  while (count < packets.size() && count < kMaxSegments && (count + 1) * first.length <= kMaxRunBytes) {
    const Outgoing& next = *packets[count];
    if (next.address != first.address || next.tos != first.tos || next.length > first.length) break;
    count++;
    if (next.length < first.length) break;
  }
  return count;
}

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

void Sender::send(const Socket& socket, std::span<const Outgoing*> packets, uint8_t* bytes, double* report) {
  for (size_t i = 0; i < packets.size(); i++) payloads_[i] = {bytes + packets[i]->offset, packets[i]->length};
  size_t count = 0;
  for (size_t i = 0, segments; i < packets.size(); i += segments) {
    segments = segmentation_ && socket.canSegment ? runLength(packets.subspan(i)) : 1;
    address(count++, *packets[i], payloads_ + i, segments);
  }
  transmit(socket.fd.get(), count, report);
}

void Sender::address(size_t index, const Outgoing& first, iovec* payloads, size_t segments) {
  Envelope& envelope = envelopes_[index];
  msghdr& message = messages_[index].msg_hdr = {};
  message.msg_name = &envelope.destination;
  message.msg_namelen = envelope.destination.assign(first.address);
  message.msg_iov = payloads;
  message.msg_iovlen = segments;
  message.msg_control = envelope.control;
  if (int tos = first.tos & 0xff) {
    if (first.address.isIpv4()) append(message, IPPROTO_IP, IP_TOS, tos);
    else append(message, IPPROTO_IPV6, IPV6_TCLASS, tos);
  }
  // Last, so that sendApart can cut it off.
  if (segments > 1) append(message, IPPROTO_UDP, UDP_SEGMENT, static_cast<uint16_t>(first.length));
}

void Sender::transmit(int fd, size_t count, double* report) {
  // sendmmsg stops at a message that fails, and tells why only when that message is the first.
  for (size_t next = 0; next < count;) {
    int sent = sendmmsg(fd, messages_ + next, count - next, 0);
    if (sent < 0) {
      const msghdr& failed = messages_[next++].msg_hdr;
      if (failed.msg_iovlen > 1) sendApart(fd, failed, errno, report);
      else report[causeOf(errno)]++;
    }
    for (; sent > 0; sent--) {
      size_t segments = messages_[next++].msg_hdr.msg_iovlen;
      if (segments == 1) continue;
      report[kSegmentedSends]++;
      report[kSegmentedPackets] += segments;
    }
  }
}

// Sends one by one what was refused as a run, as it is when the segments exceed the path's MTU.
void Sender::sendApart(int fd, msghdr message, int error, double* report) {
  // The device cannot checksum segments, or the route has IPsec. That will not change.
  if (error == EIO) segmentation_ = false;
  message.msg_controllen -= CMSG_SPACE(sizeof(uint16_t));
  for (size_t left = std::exchange(message.msg_iovlen, 1); left > 0; left--, message.msg_iov++) {
    if (sendmsg(fd, &message, 0) < 0) report[causeOf(errno)]++;
  }
}

}  // namespace weir
