// SRTP protection, for the addon's own use.
#pragma once

#include <cstdint>
#include <span>

namespace weir::srtp {

// Protects `packet` in place under a context that createSrtpContext gave, writing up to kTrailerRoom - 1 bytes past
// its end. Returns the new size, or 0 if the packet is malformed.
size_t protect(int32_t context, std::span<uint8_t> packet, uint64_t index);

}  // namespace weir::srtp
