// Sends a batch with as few system calls, and as few trips through the network stack, as it can.
#pragma once

#include <sys/socket.h>

#include <span>

#include "socket.h"

namespace weir {

class Sender {
 public:
  static constexpr size_t kMaxPackets = 1024;

  explicit Sender(bool segmentation) : segmentation_(segmentation) {}

  // Sends at most kMaxPackets, which lie within `bytes` and have each destination's together.
  void send(const Socket& socket, std::span<const Outgoing*> packets, uint8_t* bytes, double* report);

 private:
  struct Envelope {
    SocketAddress destination;
    alignas(cmsghdr) char control[CMSG_SPACE(sizeof(int)) + CMSG_SPACE(sizeof(uint16_t))];
  };

  void address(size_t message, const Outgoing& first, iovec* payloads, size_t segments);
  void transmit(int fd, size_t count, double* report);
  void sendApart(int fd, msghdr message, int error, double* report);

  bool segmentation_;
  mmsghdr messages_[kMaxPackets];
  Envelope envelopes_[kMaxPackets];
  iovec payloads_[kMaxPackets];
};

}  // namespace weir
