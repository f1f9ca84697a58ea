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

bool Sender::Run::takes(const Exit& next, size_t nextLength) const {
  return next == exit && nextLength <= length && bytes == packets * length && packets < kMaxSegments &&
         bytes + nextLength <= kMaxRunBytes;
}

void Sender::add(Socket& socket, const Exit& exit, std::span<uint8_t> head, std::span<uint8_t> body) {
  if (packetCount_ == kMaxPackets || (runCount_ > 0 && runs_[0].exit.socket != exit.socket)) flush();
  size_t length = head.size() + body.size();
  bool joins = runCount_ > 0 && segmentation_ && socket.canSegment && runs_[runCount_ - 1].takes(exit, length);
  if (!joins) start(socket, exit, length);
  Run& run = runs_[runCount_ - 1];
  msghdr& message = messages_[runCount_ - 1].msg_hdr;
  packetCount_++;
  run.bytes += length;
  // Last, so that sendApart can cut it off.
  if (++run.packets == 2) append(message, IPPROTO_UDP, UDP_SEGMENT, static_cast<uint16_t>(run.length));
  for (auto part : {head, body}) {
    if (part.empty()) continue;
    parts_[partCount_++] = {part.data(), part.size()};
    message.msg_iovlen++;
  }
}

void Sender::start(Socket& socket, const Exit& exit, size_t length) {
  Run& run = runs_[runCount_];
  msghdr& message = messages_[runCount_++].msg_hdr = {};
  run.exit = exit;
  run.length = length;
  run.packets = run.bytes = 0;
  message.msg_name = &run.destination;
  message.msg_namelen = run.destination.assign(exit.address);
  message.msg_iov = parts_ + partCount_;
  message.msg_control = run.control;
  int tos = exit.tos & 0xff;
  // Most sockets only ever send one, and a packet is cheaper without a control message.
  if (socket.tos == 0 && tos != 0 && packetCount_ == 0) socket.adoptTos(tos);
  if (tos != socket.tos) {
    if (exit.address.isIpv4()) append(message, IPPROTO_IP, IP_TOS, tos);
    else append(message, IPPROTO_IPV6, IPV6_TCLASS, tos);
  }
}

// The kernel has less to copy for a sendto.
bool Sender::sendAlone() {
  const msghdr& message = messages_[0].msg_hdr;
  if (partCount_ != 1 || message.msg_controllen > 0) return false;
  const auto& [bytes, length] = parts_[0];
  if (sendto(runs_[0].exit.socket, bytes, length, 0, &runs_[0].destination.any, message.msg_namelen) < 0) {
    report_[causeOf(errno)]++;
  }
  return true;
}

void Sender::flush() {
  // sendmmsg stops at a message that fails, and tells why only when that message is the first.
  for (size_t next = sendAlone() ? 1 : 0; next < runCount_;) {
    int sent = sendmmsg(runs_[0].exit.socket, messages_ + next, runCount_ - next, 0);
    if (sent < 0) {
      if (runs_[next].packets > 1) sendApart(runs_[next], messages_[next].msg_hdr, errno);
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
  packetCount_ = runCount_ = partCount_ = 0;
}

// Sends one by one what was refused as a run, as it is when the segments exceed the path's MTU.
void Sender::sendApart(const Run& run, msghdr message, int error) {
  // The device cannot checksum segments, or the route has IPsec. That will not change.
  if (error == EIO) segmentation_ = false;
  message.msg_controllen -= CMSG_SPACE(sizeof(uint16_t));
  for (const iovec* end = message.msg_iov + message.msg_iovlen; message.msg_iov < end;) {
    // A part that is short of a packet is the head of one, unless the shorter last packet is all in it.
    message.msg_iovlen = message.msg_iov->iov_len < run.length && message.msg_iov + 1 < end ? 2 : 1;
    if (sendmsg(run.exit.socket, &message, 0) < 0) report_[causeOf(errno)]++;
    message.msg_iov += message.msg_iovlen;
  }
}

}  // namespace weir
