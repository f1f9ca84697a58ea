// The packets that took one shortcut, kept until TypeScript accounts for them.
#pragma once

#include <algorithm>
#include <cstring>
#include <memory>
#include <span>
#include <vector>

#include "descriptors.h"

namespace weir {

class Journal {
  struct Page {
    size_t used;
    alignas(JournalEntry) uint8_t bytes[8192];
  };

 public:
  // Journals pass pages on to each other, so that none is allocated in steady state.
  using Pages = std::vector<std::unique_ptr<Page>>;

  // Has the place of the next entry fetched, which is seldom in any cache.
  void prefetch(size_t length) const {
    for (size_t at = 0; at < std::min(sizeOf(length), room_); at += 64) __builtin_prefetch(next_ + at, 1);
  }

  // `packet` has at most kSlotBytes.
  void add(std::span<const uint8_t> packet, double arrival, double delay, Pages& spare) {
    size_t size = sizeOf(packet.size());
    if (size > room_) turnPage(spare);
    new (next_) JournalEntry{arrival, delay, double(packet.size())};
    memcpy(next_ + sizeof(JournalEntry), packet.data(), packet.size());
    next_ += size;
    room_ -= size;
  }

  // Moves the entries, back to back, to `into`. Returns their end.
  uint8_t* drain(uint8_t* into, Pages& spare) {
    endPage();
    for (auto& page : pages_) {
      into = std::copy_n(page->bytes, page->used, into);
      spare.push_back(std::move(page));
    }
    pages_.clear();
    room_ = 0;
    return into;
  }

 private:
  static size_t sizeOf(size_t length) { return sizeof(JournalEntry) + (length + 7) / 8 * 8; }

  void endPage() {
    if (!pages_.empty()) pages_.back()->used = sizeof(Page::bytes) - room_;
  }

  void turnPage(Pages& spare) {
    endPage();
    if (spare.empty()) spare.emplace_back(new Page);
    next_ = pages_.emplace_back(std::move(spare.back()))->bytes;
    room_ = sizeof(Page::bytes);
    spare.pop_back();
  }

  uint8_t* next_ = nullptr;
  size_t room_ = 0;
  Pages pages_;
};

}  // namespace weir
