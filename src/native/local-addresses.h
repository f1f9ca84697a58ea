// Numbers the host's own addresses, so that a reply can leave from the address that its peer sent to (RFC 4961).
#pragma once

#include <algorithm>
#include <vector>

#include "descriptors.h"

namespace weir {

class LocalAddresses {
 public:
  // The bits that stand for `address` in a socket id. Past the limit they are 0, which lets the kernel choose.
  int32_t tagOf(Address address) {
    address.port = 0;
    size_t index = std::ranges::find(addresses_, address) - addresses_.begin();
    if (index == kLimit) return 0;
    if (index == addresses_.size()) addresses_.push_back(address);
    return (index + 1) << kSourceShift;
  }

  // The address that a socket id names, if it names one.
  const Address* of(int32_t socket) const {
    size_t index = (socket >> kSourceShift) - 1;
    return index < addresses_.size() ? &addresses_[index] : nullptr;
  }

 private:
  static constexpr size_t kLimit = 255;
  std::vector<Address> addresses_;
};

}  // namespace weir
