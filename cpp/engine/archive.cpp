// The offsets in this file are those of the zip format.
#include "engine/archive.h"

#include <array>
#include <filesystem>

#include "engine/errors.h"

namespace torchmlip {

uint64_t number_at(std::string_view bytes, size_t place, int count) {
  uint64_t value = 0;
  for (int byte = 0; byte < count; ++byte)
    value |= uint64_t(uint8_t(bytes[place + byte])) << 8 * byte;
  return value;
}

Archive::Archive(const std::string& path) : file_(path, std::ios::binary) {
  std::error_code error;
  size_ = std::filesystem::file_size(path, error);
  if (error) return;
  try {
    read_directory();
  } catch (const PlanError&) {
    entries_.clear();
  }
}

std::string Archive::bytes_at(uint64_t place, uint64_t count) {
  require(place <= size_ && count <= size_ - place, "a part lies beyond the end of the file");
  std::string bytes(count, '\0');
  require(bool(file_.seekg(place).read(bytes.data(), count)), "a part cannot be read");
  return bytes;
}

void Archive::read_directory() {
  const std::string end = bytes_at(size_ - 42, 42);  // torch adds no comment after it
  require(number_at(end, 20, 4) == 0x06054b50, "no closing record");
  uint64_t count = number_at(end, 30, 2), place = number_at(end, 36, 4);
  if (number_at(end, 0, 4) == 0x07064b50) {  // the 64-bit form
    const std::string long_end = bytes_at(number_at(end, 8, 8), 56);
    count = number_at(long_end, 32, 8);
    place = number_at(long_end, 48, 8);
  }
  for (; count > 0; --count) {
    const std::string fixed = bytes_at(place, 46);
    require(number_at(fixed, 0, 4) == 0x02014b50, "no entry");
    const std::string name = bytes_at(place + 46, number_at(fixed, 28, 2));
    entries_[name.substr(name.find('/') + 1)] = {number_at(fixed, 42, 4), number_at(fixed, 24, 4),
                                                 uint32_t(number_at(fixed, 16, 4)),
                                                 number_at(fixed, 10, 2) != 0};
    place += 46 + name.size() + number_at(fixed, 30, 2) + number_at(fixed, 32, 2);
  }
}

std::string Archive::read(const std::string& name) {
  const auto found = entries_.find(name);
  require(found != entries_.end(), name, " is missing");
  const Entry& entry = found->second;
  require(!entry.is_compressed, name, " is compressed, so the archive was packed anew");
  const std::string header = bytes_at(entry.header, 30);
  const uint64_t start = entry.header + 30 + number_at(header, 26, 2) + number_at(header, 28, 2);
  std::string content = bytes_at(start, entry.size);
  require(crc32_of(content) == entry.checksum, name, " does not match its checksum");
  return content;
}

// Eight bytes at a time: table k holds the remainder of a byte that k more bytes follow.
uint32_t crc32_of(std::string_view bytes) {
  static const auto tables = [] {
    std::array<std::array<uint32_t, 256>, 8> remainders{};
    for (uint32_t byte = 0; byte < 256; ++byte) {
      uint32_t rest = byte;
      for (auto& table : remainders) {
        for (int bit = 0; bit < 8; ++bit) rest = (rest >> 1) ^ (rest & 1 ? 0xedb88320 : 0);
        table[byte] = rest;
      }
    }
    return remainders;
  }();
  uint32_t crc = ~0u;
  for (; bytes.size() >= 8; bytes.remove_prefix(8)) {
    const uint32_t before = crc;
    crc = 0;
#pragma GCC unroll 8
    for (int k = 0; k < 8; ++k) {
      crc ^= tables[7 - k][uint8_t(bytes[k] ^ (k < 4 ? before >> 8 * k : 0))];
    }
  }
  for (const char byte : bytes) crc = tables[0][uint8_t(crc ^ byte)] ^ (crc >> 8);
  return ~crc;
}

}  // namespace torchmlip
