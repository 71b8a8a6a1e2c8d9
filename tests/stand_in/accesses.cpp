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

// What to add to the addresses from `low` up to `high` to reach them on the host. Sets `may_race`.
template <Space kSpace>
uint64_t locate(Warp& warp, const Instruction& in, uint64_t low, uint64_t high, Kind kind,
                bool& may_race) {
  Launch& launch = *warp.launch;
  if constexpr (kSpace == kGlobal) {
    Range*& range = launch.last_ranges[in.place];
    if (!range || !range->holds(low, high - low)) {
      range = &launch.memory.range_of(launch.device, low, high - low);
    }
    may_race = range->is_written |= kind != kLoad;
    return uint64_t(launch.memory.on_host(low)) - low;
  } else {
    std::vector<char>& memory = kSpace == kShared  ? launch.shared
                                : kSpace == kLocal ? warp.local
                                                   : launch.arguments;
    if (!Range{0, memory.size() / (kSpace == kLocal ? kLanes : 1)}.holds(low, high - low)) {
      throw Fault(kSpace == kShared ? "an access beyond shared memory" : "an index out of bounds");
    }
    return uint64_t(memory.data());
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

// The operands are the `kCount` numbers, or an atomic's old value and its addend. The lanes of one
// access must all keep to one allocation.
template <class T, Space kSpace, Kind kKind, int kCount>
void access(Warp& warp, const Instruction& in, uint32_t lanes) {
  constexpr size_t kBytes = kCount * sizeof(T);
  Register* const all = warp.registers.data();
  const Register& base = all[in.operands.back()];
  uint64_t addresses[kLanes];
  const int64_t offset = in.offset;
  if (in.has_wide_address) {
    for (int lane = 0; lane < kLanes; ++lane) addresses[lane] = base.wide[lane] + offset;
  } else {
    for (int lane = 0; lane < kLanes; ++lane)
      addresses[lane] = uint32_t(base.narrow[lane] + offset);
  }
  for_lanes(~lanes, [&](int lane) { addresses[lane] = addresses[std::countr_zero(lanes)]; });
  int64_t low = INT64_MAX, high = INT64_MIN, bits = 0;
  for (const int64_t x : addresses) low = std::min(low, x), high = std::max(high, x), bits |= x;
  if (bits % kBytes != 0) throw Fault("a misaligned access");
  bool may_race = false;
  const uint64_t shift = locate<kSpace>(warp, in, low, high + kBytes, kKind, may_race);
  for (int lane = 0; may_race && lane < kLanes; ++lane) {
    if (lane > 0 && addresses[lane] == addresses[lane - 1]) continue;
    require_no_race(*warp.launch, addresses[lane], kBytes, kKind);
  }
  if (warp.launch->work) {
    count_access(*warp.launch->work, kSpace, kKind, {addresses, addresses + kLanes}, kBytes);
  }
  const size_t by_lane = kSpace == kLocal ? warp.local.size() / kLanes : 0;
  const auto number = [&](int lane, int k) -> T& {
    return reinterpret_cast<T*>(addresses[lane] + shift + lane * by_lane)[k];
  };
  for (int k = 0; k < kCount; ++k) {
    Register& own = all[in.operands[k]];
    if (kKind == kLoad && low == high && by_lane == 0) {
      assign(own, lanes, [value = number(0, k)](int) { return value; });
    } else if (kKind == kLoad) {
      assign(own, lanes, [&](int lane) { return number(lane, k); });
    } else if (kKind == kStore) {
      for_lanes(lanes, [&](int lane) { number(lane, k) = get<T>(own, lane); });
    } else {
      for_lanes(lanes, [&](int lane) {
        const T old = number(lane, 0);
        number(lane, 0) += get<T>(all[in.operands[1]], lane);
        set<T>(own, lane, old);
      });
    }
  }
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
