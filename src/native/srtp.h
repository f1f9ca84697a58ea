// The SRTP transforms, for the addon's own use. A context is the number that createSrtpContext gave.
#pragma once

#include <cstdint>
#include <optional>
#include <span>

namespace weir::srtp {

// Protects `packet` in place, writing up to kTrailerRoom bytes past its end. Returns the new size, or 0.
size_t seal(int32_t context, std::span<uint8_t> packet, uint64_t index);

// Verifies and decrypts in place, and returns the new size. A packet that fails is left as it was.
std::optional<size_t> open(int32_t context, std::span<uint8_t> sealed, uint32_t rollover);

}  // namespace weir::srtp
