// Loads, stores and atomics. Each is checked for its bounds and alignment, and for a race between
// blocks.
#include "lanes.h"

namespace stand_in {
namespace {

enum Space { kGlobal, kShared, kLocal, kArguments };
enum Kind { kLoad, kStore, kAtomic };

void require_no_race(Launch& launch, uint64_t address, size_t bytes, Kind kind) {
  const auto is_other = [&](uint32_t id) {
    return id >= launch.first_block_id && id != launch.block_id;
  };
  for (size_t done = 0; done < bytes; done += 4) {
    WordUse& use = launch.memory.use_of(address + done);
    if (is_other(use.writer) || (kind != kLoad && is_other(use.reader))) {
      throw Fault("a race between two blocks");
    }
    if (kind == kStore) use.writer = launch.block_id;
    if (kind == kLoad && use.reader < launch.first_block_id) use.reader = launch.block_id;
  }
}

template <Space kSpace>
char* locate(Warp& warp, const Instruction& in, int lane, uint64_t address, size_t bytes,
             Kind kind) {
  Launch& launch = *warp.launch;
  if (address % bytes != 0) throw Fault("a misaligned access");
  if constexpr (kSpace == kGlobal) {
    Range& range = launch.last_ranges[in.place];
    if (!range.holds(address, bytes)) range = launch.memory.range_of(launch.device, address, bytes);
    require_no_race(launch, address, bytes, kind);
    return launch.memory.on_host(address);
  } else {
    std::vector<char>& memory = kSpace == kShared  ? launch.shared
                                : kSpace == kLocal ? warp.local
                                                   : launch.arguments;
    const size_t size = kSpace == kLocal ? memory.size() / kLanes : memory.size();
    if (!Range{0, size}.holds(address, bytes)) {
      throw Fault(kSpace == kShared ? "an access beyond shared memory" : "an index out of bounds");
    }
    return memory.data() + (kSpace == kLocal ? lane * size : 0) + address;
  }
}

void count_access(Work& work, Space space, Kind kind, std::vector<uint64_t> addresses,
                  size_t bytes) {
  const auto distinct = [&](uint64_t unit) {
    std::vector<uint64_t> found;
    for (const uint64_t address : addresses) {
      for (uint64_t k = address / unit; k <= (address + bytes - 1) / unit; ++k) found.push_back(k);
    }
    std::ranges::sort(found);
    found.erase(std::unique(found.begin(), found.end()), found.end());
    return found;
  };
  if (space == kShared) {
    int in_bank[kLanes] = {};
    for (const uint64_t word : distinct(4)) ++in_bank[word % kLanes];
    work.wavefronts += *std::ranges::max_element(in_bank);
  } else if (space == kGlobal) {
    const std::vector<uint64_t> sectors = distinct(32);
    work.wavefronts += distinct(128).size();
    work.requested_bytes += distinct(4).size() * 4;
    work.sector_bytes += sectors.size() * 32;
    (kind == kLoad ? work.sectors_read : work.sectors_written)
        .insert(sectors.begin(), sectors.end());
  } else if (space == kLocal) {
    work.wavefronts += (bytes + 3) / 4;
  }
}

// The operands are the `kCount` numbers, or an atomic's old value and its addend.
template <class T, Space kSpace, Kind kKind, int kCount>
void access(Warp& warp, const Instruction& in, uint32_t lanes) {
  Register* const all = warp.registers.data();
  const Register& base = all[in.operands.back()];
  const auto address_of = [&](int lane) -> uint64_t {
    return in.has_wide_address ? base.wide[lane] + in.offset
                               : uint32_t(base.narrow[lane] + in.offset);
  };
  if (warp.launch->work) {
    std::vector<uint64_t> addresses;
    for_lanes(lanes, [&](int lane) { addresses.push_back(address_of(lane)); });
    count_access(*warp.launch->work, kSpace, kKind, addresses, kCount * sizeof(T));
  }
  uint64_t last = 1;
  T* numbers = nullptr;
  for_lanes(lanes, [&](int lane) {
    if (const uint64_t address = address_of(lane);
        address != last || !numbers || kSpace == kLocal) {
      numbers = reinterpret_cast<T*>(
          locate<kSpace>(warp, in, lane, last = address, kCount * sizeof(T), kKind));
    }
    for (int k = 0; k < kCount; ++k) {
      if (kKind == kStore) numbers[k] = get<T>(all[in.operands[k]], lane);
      const T old = numbers[k];
      if (kKind == kAtomic) numbers[k] += get<T>(all[in.operands[1]], lane);
      if (kKind != kStore) set<T>(all[in.operands[k]], lane, old);
    }
  });
}

template <class T, Space kSpace>
void translate_in(Statement& line, int count) {
  Instruction& made = line.made;
  const bool is_load = line.parts[0] == "ld";
  if (line.parts[0] == "atom") {
    if constexpr (kSpace == kGlobal && std::is_floating_point_v<T>) {
      made.operands = {line.target(0, sizeof(T), false), line.source(2, sizeof(T))};
      line.take_address(1);
      if (line.parts[2] == "add") made.run = access<T, kGlobal, kAtomic, 1>;
    }
    return;
  }
  for (int k = 0; k < count; ++k) {
    made.operands[k] =
        is_load ? line.target(k, sizeof(T), std::is_signed_v<T>) : line.source(k + 1, sizeof(T));
  }
  line.take_address(is_load ? count : 0);
  if (count == 1) made.run = is_load ? access<T, kSpace, kLoad, 1> : access<T, kSpace, kStore, 1>;
  if (count == 2) made.run = is_load ? access<T, kSpace, kLoad, 2> : access<T, kSpace, kStore, 2>;
  if (count == 4) made.run = is_load ? access<T, kSpace, kLoad, 4> : access<T, kSpace, kStore, 4>;
  made.is_counted = kSpace != kArguments;  // on a GPU they are operands of other instructions
}

}  // namespace

void translate_access(Statement& line) {
  const std::string &space = line.parts[1], &vector = line.parts[line.parts.size() - 2];
  const int count = vector == "v2" ? 2 : vector == "v4" ? 4 : 1;
  with_type(line.parts.back(), [&]<class T>(T) {
    if (space == "global") translate_in<T, kGlobal>(line, count);
    if (space == "shared") translate_in<T, kShared>(line, count);
    if (space == "local") translate_in<T, kLocal>(line, count);
    if (space == "param") translate_in<T, kArguments>(line, count);
  });
}

}  // namespace stand_in
