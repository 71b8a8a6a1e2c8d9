#include "runtime/archive.h"

#include <array>
#include <fstream>

namespace torchmlip {

std::map<std::string, uint32_t> stored_checksums(const std::string& path) {
  std::ifstream file(path, std::ios::binary | std::ios::ate);
  const auto number = [&](uint64_t place, int bytes) {  // little-endian
    uint64_t value = 0;
    file.seekg(place);
    for (int byte = 0; byte < bytes; ++byte) value |= uint64_t(file.get() & 0xff) << 8 * byte;
    return value;
  };
  // The offsets are those of the zip format. Torch adds no comment after the closing record.
  const uint64_t end = uint64_t(file.tellg()) - 22;
  if (number(end, 4) != 0x06054b50) return {};
  uint64_t count = number(end + 10, 2), place = number(end + 16, 4);
  if (number(end - 20, 4) == 0x07064b50) {  // the 64-bit form
    const uint64_t long_end = number(end - 12, 8);
    count = number(long_end + 32, 8);
    place = number(long_end + 48, 8);
  }
  std::map<std::string, uint32_t> checksums;
  for (uint64_t entry = 0; entry < count; ++entry) {
    if (number(place, 4) != 0x02014b50 || !file) return {};
    std::string name(number(place + 28, 2), '\0');
    file.seekg(place + 46).read(name.data(), name.size());
    checksums[name.substr(name.find('/') + 1)] = number(place + 16, 4);
    place += 46 + name.size() + number(place + 30, 2) + number(place + 32, 2);
  }
  return checksums;
}

uint32_t crc32_of(const void* data, size_t size) {
  static const auto table = [] {
    std::array<uint32_t, 256> remainders{};
    for (uint32_t byte = 0; byte < 256; ++byte) {
      uint32_t& rest = remainders[byte] = byte;
      for (int bit = 0; bit < 8; ++bit) rest = (rest >> 1) ^ (rest & 1 ? 0xedb88320 : 0);
    }
    return remainders;
  }();
  uint32_t crc = ~0u;
  for (const uint8_t* byte = static_cast<const uint8_t*>(data); size-- > 0; ++byte) {
    crc = table[(crc ^ *byte) & 0xff] ^ (crc >> 8);
  }
  return ~crc;
}

}  // namespace torchmlip
