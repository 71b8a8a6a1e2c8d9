// The checksums of a zip archive, which torch writes and never compares. No torch in this header.
#pragma once

#include <cstdint>
#include <map>
#include <string>

namespace torchmlip {

// By the files' names, without the archive's top folder. Empty if the directory cannot be read.
std::map<std::string, uint32_t> stored_checksums(const std::string& path);

uint32_t crc32_of(const void* data, size_t size);

}  // namespace torchmlip
