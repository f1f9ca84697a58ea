// Forwards steady streams on terms that TypeScript has set, without calling it. It does no I/O.
// See src/transport/shortcuts/table.ts.
#pragma once

#include <array>
#include <span>
#include <vector>

#include "descriptors.h"
#include "journal.h"

namespace weir {

// Where copies go. A packet is its head and then its body, which stay valid until `flush`.
class Sink {
 public:
  virtual void add(const Exit& exit, std::span<uint8_t> head, std::span<uint8_t> body) = 0;
  // Returns the time.
  virtual double flush() = 0;
};

class Shortcuts {
 public:
  // The most packets that a shortcut takes, and that may wait for `send`.
  static constexpr size_t kMaxRun = 256, kMaxWaiting = 128;
  static constexpr size_t kMaxJournalBytes = kMaxRun * (sizeof(JournalEntry) + kSlotBytes);

  bool empty() const { return vacant_.size() == shortcuts_.size(); }

  // Returns the shortcut's id, or -1 if the stream has one.
  int32_t open(const Inlet& inlet, std::span<const Copy> copies);
  // Moves its journal to `into`, and returns the bytes that that takes.
  size_t close(int32_t id, std::span<uint8_t> into);

  // Has the shortcut that a socket last fed fetched into the cache, while the socket is being read.
  void prefetch(int32_t socket) const;
  // Takes a datagram if it is the very next of a stream with a shortcut. It must then stay put until `send`.
  bool take(const Incoming& incoming, uint8_t* payload, double arrival);
  // How many datagrams wait for `send`, and how many copies they make.
  size_t waiting() const { return waiting_.size(); }
  size_t copies() const { return copies_; }
  void send(Sink& sink);

 private:
  static constexpr int32_t kNone = -1;

  struct alignas(64) Shortcut {
    // Its index and timestamp move on with each packet.
    Inlet inlet;
    uint32_t taken = 0;
    int32_t nextInBucket = kNone;
    bool open = false, halted = false;
    std::vector<Copy> copies;
    Journal journal;
  };

  struct Waiting {
    int32_t shortcut;
    // How many the shortcut took before it.
    uint32_t ordinal;
    std::span<uint8_t> packet;
    double arrival;

    bool operator<(const Waiting& other) const {
      return shortcut != other.shortcut ? shortcut < other.shortcut : ordinal < other.ordinal;
    }
  };

  int32_t& linkTo(int32_t socket, const Address& source, uint32_t ssrc);
  void emit(const Copy& copy, const Waiting& waiting, Sink& sink);

  // By id.
  std::vector<Shortcut> shortcuts_;
  std::vector<int32_t> vacant_;
  std::vector<int32_t> buckets_ = std::vector<int32_t>(4096, kNone);
  // By socket, modulo its size: what `take` last read for it. Only ever prefetched, so they may dangle.
  std::array<std::array<const void*, 4>, 1024> lastRead_{};
  Journal::Pages spare_;
  std::vector<Waiting> waiting_;
  size_t copies_ = 0;
  // New headers and sealed packets, until the sink is flushed.
  std::vector<uint8_t> scratch_;
  size_t written_ = 0;
};

}  // namespace weir
