// Numbers in network byte order.
#pragma once

#include <cstdint>

namespace weir {

inline uint32_t load32(const uint8_t* at) { return uint32_t{at[0]} << 24 | at[1] << 16 | at[2] << 8 | at[3]; }

inline void store32(uint8_t* at, uint32_t value) {
  for (int i = 0; i < 4; i++) at[i] = value >> (24 - 8 * i);
}

}  // namespace weir
