// The zip archive that a model file is. Torch writes its checksums and never compares them.
#pragma once

#include <cstdint>
#include <fstream>
#include <map>
#include <string>
#include <string_view>

namespace torchmlip {

// Throws PlanError where the archive is damaged.
class Archive {
 public:
  struct Entry {
    uint64_t header, size;
    uint32_t checksum;
    bool is_compressed;  // torch compresses the code alone
  };

  explicit Archive(const std::string& path);

  // By name, without the archive's top folder. Empty if the file is no zip archive.
  const std::map<std::string, Entry>& entries() const { return entries_; }

  // Of an entry that is not compressed. Its checksum is compared.
  std::string read(const std::string& name);

 private:
  std::string bytes_at(uint64_t place, uint64_t count);
  void read_directory();

  std::ifstream file_;
  uint64_t size_ = 0;
  std::map<std::string, Entry> entries_;
};

uint32_t crc32_of(std::string_view bytes);

// Little-endian. The caller checks the bounds.
uint64_t number_at(std::string_view bytes, size_t place, int count);

}  // namespace torchmlip
