// The order in which tiles take the atoms. An atom's position in it is its *place*.
#pragma once

#include <numeric>

#include "engine/network.h"
#include "engine/threads.h"

namespace torchmlip {

// Equal elements stand side by side. On a device the *interior* comes first: the atoms that no
// exchange concerns. There the order goes up only when it changes.
class AtomOrder {
 public:
  // A `window` of 0 leaves the elements unsorted.
  AtomOrder(Backend& backend, int64_t window)
      : backend_(backend), window_(window), memory_(backend) {}

  // `bounds` are the places at which the threads begin, and the end.
  void arrange(const NetworkCall& call, const std::vector<int64_t>& bounds) {
    const int64_t owned = call.owned;
    if (!backend_.is_host() && !note_changes(call)) return;
    numbers_.resize(3 * owned + 1);
    const auto first = numbers_.begin();
    std::iota(first, first + owned, 0);
    std::iota(first + 2 * owned, numbers_.end(), 0);
    std::vector<int64_t> parts = bounds;
    interior = 0;
    if (!known_.meets_ghost.empty()) {
      std::vector<char> is_outer = known_.meets_ghost;
      for (const int64_t atom : known_.border) is_outer[atom] = true;
      const auto is_inner = [&](int64_t atom) { return !is_outer[atom]; };
      interior = std::stable_partition(first, first + owned, is_inner) - first;
      parts = {0, interior, owned};
    }
    for (size_t part = 0; window_ > 0 && part + 1 < parts.size(); ++part) {
      sort_by_element(&numbers_[parts[part]], parts[part + 1] - parts[part], call.species, window_);
    }
    for (int64_t place = 0; place < owned; ++place) {
      numbers_[owned + place] = call.species[numbers_[place]];
    }
    publish(call);
  }

  // In the back end's memory.
  const int64_t *atom_at = nullptr, *species_at = nullptr;  // by place
  const int64_t* rows = nullptr;                            // of a tile: 0, 1, ...
  const int64_t* species = nullptr;                         // by atom
  Border border{};
  int64_t interior = 0;

 private:
  struct Inputs {
    int64_t owned = -1;
    std::vector<int64_t> species, border;
    std::vector<char> meets_ghost;
    bool operator==(const Inputs&) const = default;
  };

  bool note_changes(const NetworkCall& call) {
    Inputs now{call.owned, {call.species, call.species + call.atoms}, {}, {}};
    if (call.exchange) {
      now.border = call.exchange->border();
      if (!all_below(now.border.data(), std::ssize(now.border), call.owned)) {
        throw std::invalid_argument("The border may list only owned atoms.");
      }
      if (call.on_device && call.on_device->meets_ghost) {
        now.meets_ghost = *call.on_device->meets_ghost;
      }
    }
    if (atom_at && now == known_) return false;
    atom_at = nullptr;  // in case the upload fails
    known_ = std::move(now);
    return true;
  }

  void publish(const NetworkCall& call) {
    const int64_t* numbers = numbers_.data();
    species = call.species;
    if (!backend_.is_host()) {
      const size_t own = numbers_.size();
      numbers_.insert(numbers_.end(), known_.species.begin(), known_.species.end());
      numbers_.insert(numbers_.end(), known_.border.begin(), known_.border.end());
      memory_.rewind();
      numbers = backend_.keep(memory_, numbers_);
      species = numbers + own;
      border = {species + call.atoms, std::ssize(known_.border), call.owned, call.atoms};
    }
    atom_at = numbers;
    species_at = numbers + call.owned;
    rows = numbers + 2 * call.owned;
  }

  Backend& backend_;
  const int64_t window_;
  Workspace memory_;
  Inputs known_;
  std::vector<int64_t> numbers_;
};

}  // namespace torchmlip
