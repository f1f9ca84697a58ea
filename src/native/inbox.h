// The datagrams that wait for TypeScript, in the first slots of the packet memory.
#pragma once

#include <cmath>
#include <cstring>

#include "bytes.h"
#include "receiver.h"

namespace weir {

class Inbox {
 public:
  // More would hold media up while they are handled.
  static constexpr size_t kMaxWaitingReports = 8;

  Inbox(uint8_t* bytes, Incoming* batch) : bytes_(bytes), batch_(batch) {}

  size_t size() const { return size_; }
  // When TypeScript must be given them.
  double deadline() const { return deadline_; }
  const Incoming& at(size_t slot) const { return batch_[slot]; }
  uint8_t* payload(size_t slot) const { return bytes_ + slot * kSlotBytes; }

  // Adds the datagram in a later slot. A routine report may wait until the next multiple of `patience` ms.
  void keep(size_t slot, double arrival, double patience) {
    if (slot != size_) {
      batch_[size_] = batch_[slot];
      memcpy(payload(size_), payload(slot), std::min(batch_[slot].length, kSlotBytes));
    }
    bool waits = patience > 0 && size_ + 1 < kMaxWaitingReports && isRoutineReport(size_);
    deadline_ = std::fmin(deadline_, waits ? (std::floor(arrival / patience) + 1) * patience : 0);
    arrivals_[size_++] = arrival;
  }

  // What came on a socket must not reach the next one with its number.
  void forget(int32_t socket) {
    for (size_t slot = 0; slot < size_; slot++) {
      if (batch_[slot].socket == socket) batch_[slot].socket = -1;
    }
  }

  // Dates the datagrams against `now`, and returns how many there are. Their slots are then free to be reused.
  size_t handOver(double now) {
    for (size_t slot = 0; slot < size_; slot++) batch_[slot].age = std::lround(1000 * (now - arrivals_[slot]));
    deadline_ = INFINITY;
    return std::exchange(size_, 0);
  }

 private:
  // Whether it is nothing but SR, RR and SDES packets (RFC 3550 §6.1).
  bool isRoutineReport(size_t slot) const {
    size_t at = 0, length = batch_[slot].length;
    while (at + 4 <= length && length <= kSlotBytes) {
      uint32_t word = load32(payload(slot) + at), type = word >> 16 & 0xff;
      if (word >> 30 != 2 || type < 200 || type > 202) return false;
      at += 4 + 4 * (word & 0xffff);
    }
    return at == length && at > 0;
  }

  uint8_t* const bytes_;
  Incoming* const batch_;
  size_t size_ = 0;
  double deadline_ = INFINITY;
  double arrivals_[Receiver::kSlots];
};

}  // namespace weir
