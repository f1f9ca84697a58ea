// Sends packets with as few system calls, and as few trips through the network stack, as their order allows.
#pragma once

#include <sys/socket.h>

#include <span>

#include "local-addresses.h"
#include "socket.h"

namespace weir {

class Sender {
 public:
  Sender(bool segmentation, double* report, const LocalAddresses& locals)
      : segmentation_(segmentation), report_(report), locals_(locals) {}

  // Queues a packet, whose bytes must stay as they are until `flush`.
  void add(Socket& socket, const Destination& destination, std::span<uint8_t> packet);
  void flush();

 private:
  static constexpr size_t kMaxPackets = 1024;

  // One send: packets of one flow and length, and perhaps a shorter last one.
  struct Run {
    Destination destination;
    uint32_t length, packets, bytes;
    SocketAddress name;
    alignas(cmsghdr) char control[CMSG_SPACE(sizeof(int)) + CMSG_SPACE(sizeof(in6_pktinfo)) +
                                  CMSG_SPACE(sizeof(uint16_t))];

    bool takes(const Destination& next, size_t nextLength) const;
  };

  bool sendAlone();
  void start(Socket& socket, const Destination& destination, size_t length);
  void sendApart(msghdr message, int error);

  bool segmentation_;
  double* const report_;
  const LocalAddresses& locals_;
  // The socket of the queued sends.
  int fd_ = -1;
  size_t packetCount_ = 0, runCount_ = 0;
  // The queued sends, which are all for one socket.
  Run runs_[kMaxPackets];
  mmsghdr messages_[kMaxPackets];
  iovec packets_[kMaxPackets];
};

}  // namespace weir
