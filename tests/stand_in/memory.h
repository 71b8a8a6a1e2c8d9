// The devices' memory. At its own addresses it faults on the host; the stand-in has a second view.
#pragma once

#include <sys/mman.h>
#include <unistd.h>

#include <algorithm>
#include <bit>
#include <cstdint>
#include <cstring>
#include <map>
#include <stdexcept>

namespace stand_in {

// What a real GPU would fail for, or would only by luck get right.
struct Fault : std::runtime_error {
  using std::runtime_error::runtime_error;
};

struct Range {
  uint64_t begin = 0, end = 0;
  int device = -1;
  bool is_written = false;  // by a kernel, ever; reading a constant needs no record
  bool holds(uint64_t address, uint64_t bytes) const {
    return address >= begin && address <= end && bytes <= end - address;
  }
};

// The blocks that first read and last wrote four bytes.
struct WordUse {
  uint32_t reader, writer;
};

class DeviceMemory {
 public:
  DeviceMemory() {
    const int file = memfd_create("stand-in GPU", MFD_CLOEXEC);
    if (ftruncate(file, kBytes) != 0) throw std::bad_alloc();
    constexpr int kReadWrite = PROT_READ | PROT_WRITE;
    base_ = uint64_t(mmap(nullptr, kBytes, PROT_NONE, MAP_SHARED | MAP_NORESERVE, file, 0));
    view_ =
        static_cast<char*>(mmap(nullptr, kBytes, kReadWrite, MAP_SHARED | MAP_NORESERVE, file, 0));
    uses_ = static_cast<WordUse*>(
        mmap(nullptr, 2 * kBytes, kReadWrite, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
  }

  // Full of NaN, and followed by a gap. Returns 0 if there is no room.
  uint64_t allocate(int device, uint64_t bytes) {
    const uint64_t room = room_for(bytes);
    uint64_t address = base_ + used_;
    if (const auto spare = spare_.find(room); spare != spare_.end()) {
      address = spare->second;
      spare_.erase(spare);
    } else if (room > kBytes - used_) {
      return 0;
    } else {
      used_ += room;
    }
    std::memset(on_host(address), 0xff, bytes);
    ranges_[address] = {address, address + bytes, device};
    peak_bytes = std::max(peak_bytes, live_bytes += bytes);
    return address;
  }

  bool release(uint64_t address) {
    const auto found = ranges_.find(address);
    if (found == ranges_.end()) return false;
    const uint64_t bytes = found->second.end - address;
    live_bytes -= bytes;
    spare_.insert({room_for(bytes), address});
    ranges_.erase(found);
    return true;
  }

  // The allocation on that device which holds all these bytes.
  Range& range_of(int device, uint64_t address, uint64_t bytes) {
    if (address - base_ >= kBytes) throw Fault("an access to memory of the host, or to none");
    const auto after = ranges_.upper_bound(address);
    if (after == ranges_.begin() || !std::prev(after)->second.holds(address, bytes)) {
      throw Fault("an access beyond an allocation, or after it was freed");
    }
    if (std::prev(after)->second.device != device) throw Fault("an access to another GPU's memory");
    return std::prev(after)->second;
  }

  char* on_host(uint64_t address) const { return view_ + (address - base_); }
  WordUse& use_of(uint64_t address) const { return uses_[(address - base_) / 4]; }

  uint64_t live_bytes = 0, peak_bytes = 0;
  static constexpr uint64_t kBytes = uint64_t{4} << 30;

 private:
  // Few sizes, so that freed memory finds a taker.
  static uint64_t room_for(uint64_t bytes) {
    const uint64_t step = std::max<uint64_t>(256, std::bit_floor(bytes) / 4);
    return (bytes + 256 + step - 1) / step * step;
  }

  uint64_t base_, used_ = 0;
  char* view_;
  WordUse* uses_;
  std::map<uint64_t, Range> ranges_;
  std::multimap<uint64_t, uint64_t> spare_;  // by room
};

}  // namespace stand_in
