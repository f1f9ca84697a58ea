// Numbers in network byte order.
#pragma once

#include <netinet/in.h>

#include <cstdint>
#include <cstring>

namespace weir {

inline uint32_t load32(const uint8_t* at) { return uint32_t{at[0]} << 24 | at[1] << 16 | at[2] << 8 | at[3]; }

inline void store32(uint8_t* at, uint32_t value) {
  value = htonl(value);
  std::memcpy(at, &value, sizeof value);
}

}  // namespace weir
