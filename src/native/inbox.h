// The datagrams that wait for TypeScript, in the first slots of the packet memory.
#pragma once

#include <cmath>
#include <cstring>

#include "bytes.h"
#include "receiver.h"

namespace weir {

class Inbox {
 public:
  // How many reports may wait, and how many are handed over at a time, so that media goes on in between.
  static constexpr size_t kMaxWaiting = 32, kHelping = 1;

  Inbox(uint8_t* bytes, Incoming* batch) : bytes_(bytes), batch_(batch) {}

  // When TypeScript must be given them.
  double deadline() const { return deadline_; }
  const Incoming& at(size_t slot) const { return batch_[slot]; }
  uint8_t* payload(size_t slot) const { return bytes_ + slot * kSlotBytes; }

  // Takes back the slots that were handed over, and returns the first that is free.
  size_t reclaim() {
    size_ -= given_;
    for (size_t slot = 0; slot < size_ && given_ > 0; slot++) {
      move(slot + given_, slot);
      arrivals_[slot] = arrivals_[slot + given_];
    }
    given_ = 0;
    return size_;
  }

  // Adds the datagram in a later slot. A routine report may wait until the next multiple of `patience` ms.
  void keep(size_t slot, double arrival, double patience) {
    move(slot, size_);
    bool waits = patience > 0 && isRoutineReport(size_);
    urgent_ |= !waits;
    waits &= size_ < kMaxWaiting;
    deadline_ = std::fmin(deadline_, waits ? (std::floor(arrival / patience) + 1) * patience : 0);
    arrivals_[size_++] = arrival;
  }

  // Returns how many of the first slots are TypeScript's until `reclaim`, with their ages as of `now`.
  size_t handOver(double now) {
    given_ = urgent_ || size_ > 2 * kMaxWaiting ? size_ : std::min(size_, kHelping);
    for (size_t slot = 0; slot < given_; slot++) batch_[slot].age = std::lround(1000 * (now - arrivals_[slot]));
    urgent_ = false;
    if (given_ == size_) deadline_ = INFINITY;
    return given_;
  }

 private:
  void move(size_t from, size_t to) {
    if (from == to) return;
    batch_[to] = batch_[from];
    memcpy(payload(to), payload(from), std::min(batch_[from].length, kSlotBytes));
  }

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
  size_t size_ = 0, given_ = 0;
  bool urgent_ = false;
  double deadline_ = INFINITY;
  double arrivals_[Receiver::kSlots];
};

}  // namespace weir
