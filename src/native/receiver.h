// Reads a batch of datagrams from the sockets that are ready.
#pragma once

#include <sys/socket.h>

#include <ctime>
#include <span>

#include "local-addresses.h"
#include "socket.h"

namespace weir {

class Receiver {
 public:
  static constexpr size_t kSlots = 128;

  // `bytes` and `batch` must each have room for kSlots.
  Receiver(uint8_t* bytes, Incoming* batch, double* report, LocalAddresses& locals);

  // Fills slots from `first` on, and returns their end. Reorders `ready`.
  size_t receive(std::span<Socket*> ready, size_t first);
  // The same for a socket that has woken the thread by itself, and would do so again if something were left.
  size_t receiveAlone(Socket& socket, size_t first);
  // When the kernel received a slot's datagram, in ms of the wall clock; 0 if it does not say.
  double stamp(size_t slot) const { return slots_[slot].stamp; }

 private:
  struct Slot {
    double stamp;
    iovec payload;
    SocketAddress source;
    alignas(cmsghdr) char control[CMSG_SPACE(sizeof(timespec)) + 3 * CMSG_SPACE(sizeof(int)) +
                                  CMSG_SPACE(sizeof(in6_pktinfo))];
  };

  size_t read(Socket& socket, size_t first, size_t limit);
  size_t finish(size_t first, size_t end);
  void prepare(size_t slot);
  Incoming describe(size_t slot);

  uint8_t* const bytes_;
  Incoming* const batch_;
  double* const report_;
  LocalAddresses& locals_;
  int lastAlone_ = -1;
  mmsghdr messages_[kSlots];
  Slot slots_[kSlots];
  Socket* origins_[kSlots];
};

}  // namespace weir
