// Runs a launch. CUDA promises no order among blocks, among a block's warps between barriers, or
// among a warp's lanes between meetings. So each of these runs as far ahead as it may.
#include <climits>
#include <numeric>

#include "lanes.h"

namespace stand_in {
namespace {

void move_to(Warp& warp, uint32_t lanes, int place) {
  for_lanes(lanes, [&](int lane) { warp.places[lane] = place; });
}

void count(Work& work, const Instruction& in, uint32_t lanes) {
  const int active = std::popcount(lanes);
  work.instructions += in.is_counted;
  work.lane_instructions += in.is_counted * active;
  work.single_operations += in.single_operations * active;
  work.double_operations += in.double_operations * active;
}

// Runs lanes that stand at one place until they part, must wait, or reach other lanes at `stop`.
void run_together(const Kernel& kernel, Warp& warp, uint32_t lanes, int place, int stop) {
  Work* const work = warp.launch->work;
  while (place < stop) {
    const Instruction& in = kernel.code[place++];
    const uint32_t active =
        in.guard < 0 ? lanes : lanes & (warp.registers[in.guard].narrow[0] ^ in.guard_inversion);
    if (work) count(*work, in, in.flow == Instruction::kBranch ? lanes : active);
    if (active == 0) continue;
    if (in.flow == Instruction::kPlain ||
        (in.flow == Instruction::kWarpMeeting && active == warp.alive)) {
      in.run(warp, in, active);
    } else if (in.flow == Instruction::kBranch && active == lanes) {
      place = int(in.offset);
    } else {
      move_to(warp, active, in.flow == Instruction::kBranch ? int(in.offset) : place - 1);
      if (in.flow == Instruction::kExit) {
        warp.alive &= ~active;
      } else if (in.flow != Instruction::kBranch) {
        warp.waiting |= active;
      }
      lanes &= ~active;
      break;
    }
  }
  move_to(warp, lanes, place);
}

// Until it has ended, or waits at a barrier. The lanes that are furthest behind go first.
void run_warp(const Kernel& kernel, Warp& warp) {
  while (warp.alive != 0) {
    uint32_t ready = warp.alive & ~warp.waiting;
    if (ready & warp.favoured) ready &= warp.favoured;
    int first = INT_MAX, second = INT_MAX;
    uint32_t lanes = 0;
    for_lanes(ready ? ready : warp.waiting, [&](int lane) {
      const int place = warp.places[lane];
      if (place < first) second = first, first = place, lanes = 0;
      place == first ? lanes |= 1u << lane : second = std::min(second, place);
    });
    if (ready) {
      run_together(kernel, warp, lanes, first, second);
      continue;
    }
    if (lanes != warp.alive) throw Fault("lanes of one warp wait at different places");
    const Instruction& in = kernel.code[first];
    if (in.flow == Instruction::kBlockBarrier) return;
    in.run(warp, in, lanes);
    move_to(warp, lanes, first + 1);
    warp.waiting = 0;
  }
}

void run_block(const Kernel& kernel, std::vector<Warp*>& warps, std::mt19937& draw) {
  for (int barrier = 0; barrier >= 0;) {
    std::ranges::shuffle(warps, draw);
    barrier = -1;
    for (Warp* warp : warps) {
      run_warp(kernel, *warp);
      if (warp->alive == 0) continue;
      const int place = warp->places[std::countr_zero(warp->alive)];
      if (barrier >= 0 && place != barrier) throw Fault("warps wait at different barriers");
      barrier = place;
      move_to(*warp, warp->alive, place + 1);
      warp->waiting = 0;
    }
  }
}

}  // namespace

void execute(const Kernel& kernel, Launch& launch, std::mt19937& draw) {
  static std::vector<Warp> all(1024 / kLanes);
  static uint32_t block_ids = 0;
  launch.first_block_id = block_ids + 1;
  launch.last_ranges.assign(kernel.code.size(), nullptr);
  std::vector<Warp*> warps;
  for (unsigned first = 0; first < launch.threads; first += kLanes) {
    Warp& warp = *warps.emplace_back(&all[first / kLanes]);
    warp.launch = &launch;
    warp.registers.resize(std::max<size_t>(warp.registers.size(), kernel.register_count));
    for (const auto& [index, value] : kernel.constants) warp.registers[index] = value;
    assign(warp.registers[kThread], ~0u, [&](int lane) { return first + lane; });
    assign(warp.registers[kBlockThreads], ~0u, [&](int) { return launch.threads; });
    assign(warp.registers[kBlocks], ~0u, [&](int) { return launch.blocks; });
  }
  std::vector<unsigned> blocks(launch.blocks);
  std::iota(blocks.begin(), blocks.end(), 0);
  std::ranges::shuffle(blocks, draw);
  for (const unsigned block : blocks) {
    launch.block_id = ++block_ids;
    launch.shared.assign(launch.shared_bytes, char(0xff));  // NaN
    for (Warp* warp : warps) {
      const unsigned count = launch.threads - warp->registers[kThread].narrow[0];
      assign(warp->registers[kBlock], ~0u, [&](int) { return block; });
      warp->local.assign(kLanes * kernel.local_bytes, char(0xff));
      warp->alive = count >= kLanes ? ~0u : (1u << count) - 1;
      warp->waiting = 0;
      warp->favoured = !launch.work && draw() % 8 == 0 ? draw() : 0;  // it doubles the time
      warp->places.fill(0);
    }
    run_block(kernel, warps, draw);
  }
}

}  // namespace stand_in
