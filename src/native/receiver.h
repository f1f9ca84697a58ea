// Reads a batch of datagrams from the sockets that are ready.
#pragma once

#include <sys/socket.h>

#include <ctime>
#include <span>

#include "socket.h"

namespace weir {

class Receiver {
 public:
  static constexpr size_t kSlots = 128;

  // Returns how many were read. `bytes` and `batch` must each have room for kSlots. Reorders `ready`.
  size_t receive(std::span<Socket*> ready, uint8_t* bytes, Incoming* batch, double* report);

 private:
  struct Slot {
    iovec payload;
    SocketAddress source;
    alignas(cmsghdr) char control[CMSG_SPACE(sizeof(timespec)) + 3 * CMSG_SPACE(sizeof(int))];
  };

  size_t read(Socket& socket, size_t first, size_t limit);
  void prepare(size_t slot);
  Incoming describe(size_t slot, const timespec& now, double* report);

  // The memory that the slots point into.
  uint8_t* bytes_ = nullptr;
  mmsghdr messages_[kSlots];
  Slot slots_[kSlots];
  Socket* origins_[kSlots];
};

}  // namespace weir
