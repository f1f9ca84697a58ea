// The packets that took one shortcut, kept until TypeScript accounts for them.
#pragma once

#include <algorithm>
#include <memory>
#include <span>
#include <utility>
#include <vector>

#include "descriptors.h"

namespace weir {

class Journal {
  struct Page {
    size_t used = 0;
    alignas(JournalEntry) uint8_t bytes[8192];
  };

 public:
  // Journals pass pages on to each other, so that none is allocated in steady state.
  using Pages = std::vector<std::unique_ptr<Page>>;

  // `packet` has at most kSlotBytes. The entry stays where it is until `drain`.
  JournalEntry& add(std::span<const uint8_t> packet, double arrival, Pages& spare) {
    size_t size = sizeof(JournalEntry) + (packet.size() + 7) / 8 * 8;
    if (!last_ || last_->used + size > sizeof last_->bytes) {
      if (spare.empty()) spare.emplace_back(new Page);
      last_ = pages_.emplace_back(std::move(spare.back())).get();
      spare.pop_back();
    }
    uint8_t* at = last_->bytes + last_->used;
    last_->used += size;
    std::ranges::copy(packet, at + sizeof(JournalEntry));
    return *new (at) JournalEntry{arrival, 0, double(packet.size())};
  }

  // Moves the entries, back to back, to `into`. Returns their end.
  uint8_t* drain(uint8_t* into, Pages& spare) {
    for (auto& page : pages_) {
      into = std::copy_n(page->bytes, std::exchange(page->used, 0), into);
      spare.push_back(std::move(page));
    }
    pages_.clear();
    last_ = nullptr;
    return into;
  }

 private:
  Page* last_ = nullptr;
  Pages pages_;
};

}  // namespace weir
