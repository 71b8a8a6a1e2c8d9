#include "engine/schedule.h"

#include <algorithm>
#include <map>

#include "engine/errors.h"

namespace torchmlip {
namespace {

constexpr int64_t kTypicalRows = 8;  // of an atom in a list

struct Interval {
  int first, last;
  bool overlaps(const Interval& other) const { return first <= other.last && other.first <= last; }
};

using Item = std::pair<int, bool>;  // a buffer, and whether its gradient is meant

void extend(std::map<Item, Interval>& intervals, const Item& item, int time) {
  intervals.try_emplace(item, Interval{time, time}).first->second.last = time;
}

class Scheduler {
 public:
  Scheduler(const std::vector<Buffer>& buffers, const std::vector<Signature*>& steps,
            Repeats repeats)
      : buffers_(buffers), steps_(steps), repeats_(repeats), facts_(buffers.size()) {}

  Schedule make(int lists, bool conservative) {
    schedule_.tile_numbers.resize(1 + lists);
    cut_stages(conservative);
    const int last = int(schedule_.passes.size()) - 1;
    for (int stage = last; stage >= 0; --stage) {
      const std::vector<Action> actions = backward_actions(stage);
      if (actions.empty()) continue;
      if (stage < last) {
        schedule_.passes.emplace_back().is_for_structure = schedule_.passes[stage].is_for_structure;
        add_recomputation(stage, actions);
      }
      Pass& pass = schedule_.passes.back();
      pass.actions.insert(pass.actions.end(), actions.begin(), actions.end());
    }
    place_buffers();
    return schedule_;
  }

 private:
  struct Facts {
    int producer = 0, readers = 0;
    bool varies = false;        // with the edges
    bool has_gradient = false;  // so far, on the way back
    bool is_kept = false;       // its values outlive their stage's forward pass
    bool is_recomputed = false;
  };

  bool is_for_structure(const Signature& step) const {
    const auto is_single = [&](int buffer) { return buffers_[buffer].rows == RowsFor::kStructure; };
    return !step.outputs.empty() && std::ranges::all_of(step.outputs, is_single) &&
           std::ranges::all_of(step.inputs, is_single, &Signature::Input::buffer);
  }

  // Until the backward passes are added, pass and stage are the same.
  void cut_stages(bool conservative) {
    std::vector<Pass>& passes = schedule_.passes;
    for (int index = 0; index < std::ssize(steps_); ++index) {
      const Signature& step = *steps_[index];
      const auto must_wait = [&](const Signature::Input& input) {
        const int producer = facts_[input.buffer].producer;
        return steps_[producer]->ends_stage && stage_of_[producer] + 1 == std::ssize(passes);
      };
      if (passes.empty() || step.begins_stage ||
          passes.back().is_for_structure != is_for_structure(step) ||
          std::ranges::any_of(step.inputs, must_wait)) {
        passes.emplace_back().is_for_structure = is_for_structure(step);
      }
      passes.back().actions.push_back({index, false, {}});
      stage_of_.push_back(int(passes.size()) - 1);
      bool varies = step.reads_edges && conservative;
      for (const Signature::Input& input : step.inputs) {
        Facts& facts = facts_[input.buffer];
        varies |= facts.varies;
        facts.is_kept |= stage_of_[facts.producer] != stage_of_[index];
        ++facts.readers;
      }
      for (const int output : step.outputs) facts_[output] = {.producer = index, .varies = varies};
      varies_.push_back(varies);
    }
  }

  std::vector<Action> backward_actions(int stage) {
    std::vector<Action> actions;
    for (int index = int(steps_.size()) - 1; index >= 0; --index) {
      Signature& step = *steps_[index];
      if (stage_of_[index] != stage) continue;
      const bool is_reached =
          step.adds_energy || (!step.outputs.empty() && facts_[step.outputs[0]].has_gradient);
      if (!step.always_backward && !(is_reached && varies_[index])) continue;
      Action& action = actions.emplace_back(Action{index, true, {}});
      for (Signature::Input& input : step.inputs) {
        Facts& facts = facts_[input.buffer];
        if (!facts.varies && !input.needs_gradient) continue;
        require(!input.must_assign || !facts.has_gradient, step.name, ": no later step may read '",
                buffers_[input.buffer].name, "'");
        const bool adds = facts.has_gradient || input.is_partial;
        if (adds && !facts.has_gradient) action.cleared.push_back(input.buffer);
        input.write = adds ? GradientWrite::kAdd : GradientWrite::kAssign;
        facts.has_gradient = true;
      }
    }
    return actions;
  }

  bool is_at_hand(int buffer, int stage) const {
    const Facts& facts = facts_[buffer];
    return facts.is_kept || facts.is_recomputed || stage_of_[facts.producer] != stage ||
           !buffers_[buffer].rows.is_tiled();
  }

  bool may_repeat(const Signature& step) const {
    return (step.is_cheap && repeats_ != Repeats::kNone) ||
           (step.is_repeatable && repeats_ == Repeats::kAll);
  }

  // By buffer: the further numbers that an atom must keep for it, and whether to recompute it.
  std::vector<std::pair<int64_t, bool>> prices(int stage, int last_buffer) const {
    std::vector<std::pair<int64_t, bool>> found(last_buffer + 1);
    for (int buffer = 0; buffer <= last_buffer; ++buffer) {
      if (is_at_hand(buffer, stage)) continue;
      const Signature& producer = *steps_[facts_[buffer].producer];
      int64_t of_inputs = 0;
      bool serves_others = false;
      for (const Signature::Input& input : producer.inputs) {
        of_inputs += found[input.buffer].first;
        serves_others |= facts_[input.buffer].readers > 1;
      }
      const bool is_listed = buffers_[buffer].rows.kind == RowsFor::kListed;
      const int64_t width = buffers_[buffer].width * (is_listed ? kTypicalRows : 1);
      const bool pays = may_repeat(producer) && of_inputs < width + serves_others;
      found[buffer] = {pays ? of_inputs : width, pays};
    }
    return found;
  }

  void provide(int needed, int stage) {
    const auto price = prices(stage, needed);
    std::vector<char> is_needed(needed + 1);
    is_needed[needed] = true;
    for (int buffer = needed; buffer >= 0; --buffer) {
      if (!is_needed[buffer] || is_at_hand(buffer, stage)) continue;
      Facts& facts = facts_[buffer];
      (price[buffer].second ? facts.is_recomputed : facts.is_kept) = true;
      if (!facts.is_recomputed) continue;
      const Signature& producer = *steps_[facts.producer];
      for (const Signature::Input& input : producer.inputs) is_needed[input.buffer] = true;
      for (const int output : producer.outputs)
        facts_[output].is_recomputed |= !facts_[output].is_kept;
    }
  }

  void add_recomputation(int stage, const std::vector<Action>& backward) {
    for (auto action = backward.rbegin(); action != backward.rend(); ++action) {
      for (const int buffer : steps_[action->step]->saved) provide(buffer, stage);
    }
    const auto is_recomputed = [&](int buffer) { return facts_[buffer].is_recomputed; };
    for (int step = 0; step < std::ssize(steps_); ++step) {
      if (stage_of_[step] != stage || std::ranges::none_of(steps_[step]->outputs, is_recomputed))
        continue;
      schedule_.passes.back().actions.push_back({step, false, {}});
    }
  }

  std::vector<Item> items_of(const Action& action) const {
    const Signature& step = *steps_[action.step];
    std::vector<Item> items;
    for (const Signature::Input& input : step.inputs) {
      if (action.is_backward && input.write == GradientWrite::kNone) continue;
      items.emplace_back(input.buffer, action.is_backward);
    }
    for (const int buffer : action.is_backward ? step.saved : step.outputs) {
      items.emplace_back(buffer, false);
    }
    if (action.is_backward && !step.outputs.empty()) items.emplace_back(step.outputs[0], true);
    return items;
  }

  // The blocks of all that outlives a pass.
  std::map<Item, int> assign_blocks() {
    std::map<Item, Interval> lives;
    for (int pass = 0; pass < std::ssize(schedule_.passes); ++pass) {
      for (const Action& action : schedule_.passes[pass].actions) {
        for (const Item& item : items_of(action)) extend(lives, item, pass);
      }
    }
    std::map<Item, int> blocks;
    std::vector<std::vector<Interval>> uses;
    for (const auto& [item, life] : lives) {
      const auto [index, is_gradient] = item;
      const Buffer& buffer = buffers_[index];
      const bool is_local =
          life.first == life.last || (!is_gradient && facts_[index].is_recomputed);
      if (is_local && buffer.rows.is_tiled()) continue;
      const Block wanted{buffer.rows, buffer.width, is_gradient && buffer.rows.has_ghosts()};
      const auto clashes = [&own = life](const Interval& use) { return use.overlaps(own); };
      size_t block = 0;
      while (block < uses.size() &&
             (schedule_.blocks[block] != wanted || std::ranges::any_of(uses[block], clashes))) {
        ++block;
      }
      if (block == uses.size()) schedule_.blocks.push_back(wanted), uses.emplace_back();
      uses[block].push_back(life);
      blocks[item] = int(block);
    }
    return blocks;
  }

  // Each buffer of a tile takes the lowest place that is free throughout its life, widest first.
  void place_in_tile(Pass& pass, const std::map<Item, int>& blocks) {
    std::map<Item, Interval> lives;
    for (int time = 0; time < std::ssize(pass.actions); ++time) {
      for (const Item& item : items_of(pass.actions[time])) extend(lives, item, time);
    }
    std::vector<std::pair<Item, Interval>> order(lives.begin(), lives.end());
    std::ranges::stable_sort(order, {},
                             [&](const auto& x) { return -buffers_[x.first.first].width; });
    // For the atoms and for each list, by start: the end and the life.
    std::vector<std::multimap<int64_t, std::pair<int64_t, Interval>>> areas(
        schedule_.tile_numbers.size());
    for (const auto& [item, life] : order) {
      const auto block = blocks.find(item);
      Slot& slot = pass.slots.emplace_back(Slot{item.first, item.second, -1, 0});
      if (block != blocks.end()) {
        slot.block = block->second;
        continue;
      }
      const int64_t width = buffers_[item.first].width;
      const int area = 1 + buffers_[item.first].rows.list;
      auto& taken = areas[area];
      for (const auto& [start, use] : taken) {
        if (!use.second.overlaps(life) || start >= slot.offset + width) continue;
        slot.offset = std::max(slot.offset, use.first);
      }
      taken.insert({slot.offset, {slot.offset + width, life}});
      schedule_.tile_numbers[area] = std::max(schedule_.tile_numbers[area], slot.offset + width);
    }
  }

  void place_buffers() {
    const std::map<Item, int> blocks = assign_blocks();
    const auto is_halo = [&](int buffer) { return buffers_[buffer].rows.has_ghosts(); };
    for (Pass& pass : schedule_.passes) {
      place_in_tile(pass, blocks);
      for (Action& action : pass.actions) {
        const Signature& step = *steps_[action.step];
        std::ranges::copy_if(action.cleared, std::back_inserter(pass.cleared_halos), is_halo);
        std::erase_if(action.cleared, is_halo);
        pass.has_thread_sums |=
            step.sums_over_atoms ||
            (action.is_backward &&
             std::ranges::any_of(step.inputs, is_halo, &Signature::Input::buffer));
      }
    }
  }

  const std::vector<Buffer>& buffers_;
  const std::vector<Signature*>& steps_;
  const Repeats repeats_;
  std::vector<Facts> facts_;   // by buffer
  std::vector<int> stage_of_;  // by step
  std::vector<char> varies_;   // by step
  Schedule schedule_;
};

}  // namespace

Schedule make_schedule(const std::vector<Buffer>& buffers, const std::vector<Signature*>& steps,
                       int lists, bool conservative, Repeats repeats) {
  return Scheduler(buffers, steps, repeats).make(lists, conservative);
}

}  // namespace torchmlip
