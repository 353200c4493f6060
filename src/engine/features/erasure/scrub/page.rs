//! Which bytes of a page are unused, as <https://sqlite.org/fileformat2.html> defines that. No I/O.

use std::ops::Range;

pub const PAGE_SIZE: usize = 4096;
const MAP_ENTRY_SIZE: usize = 5;
/// A pointer map, and the pages after it that it describes. The first group begins with page 2.
pub const PAGES_PER_GROUP: usize = 1 + PAGE_SIZE / MAP_ENTRY_SIZE;
/// How a pointer map marks the root of a b-tree, and any other page of one.
const BTREE_KINDS: [u8; 2] = [1, 5];

/// Zeroes what is unused in a group's b-tree pages. Returns the places of those that it has changed.
pub fn scrub_group(group: &mut [u8]) -> Vec<usize> {
    let (pages, _) = group.as_chunks_mut::<PAGE_SIZE>();
    let Some((map, pages)) = pages.split_first_mut() else { return Vec::new() };
    let mut changed = Vec::new();
    for (index, (page, entry)) in pages.iter_mut().zip(map.chunks_exact(MAP_ENTRY_SIZE)).enumerate()
    {
        if BTREE_KINDS.contains(&entry[0]) && scrub_page(page) {
            changed.push(index + 1);
        }
    }
    changed
}

fn scrub_page(page: &mut [u8; PAGE_SIZE]) -> bool {
    const ZEROES: [u8; PAGE_SIZE] = [0; PAGE_SIZE];
    let mut ranges = unused(page).unwrap_or_default();
    ranges.retain(|range| page[range.clone()] != ZEROES[range.clone()]);
    ranges.iter().for_each(|range| page[range.clone()].fill(0));
    !ranges.is_empty()
}

/// The gap after the cell pointers, and each free block but for its header. `None` for a page that
/// is not in order, which is left as it is.
fn unused(page: &[u8; PAGE_SIZE]) -> Option<Vec<Range<usize>>> {
    let number_at =
        |at: usize| Some(usize::from(u16::from_be_bytes(*page.get(at..)?.first_chunk()?)));
    let header_size = match page[0] {
        2 | 5 => 12,
        10 | 13 => 8,
        _ => return None,
    };
    let gap = header_size + 2 * number_at(3)?..number_at(5)?;
    let pointers = (header_size..gap.start).step_by(2);
    let mut end = gap.end;
    if gap.start > end || end > PAGE_SIZE {
        return None;
    }
    let mut ranges = vec![gap];
    let mut block = number_at(1)?;
    while block != 0 {
        let size = number_at(block + 2)?;
        if block < end || size < 4 || block + size > PAGE_SIZE {
            return None;
        }
        end = block + size;
        ranges.push(block + 4..end);
        block = number_at(block)?;
    }
    let is_unused = |cell: usize| ranges.iter().any(|range| range.contains(&cell));
    pointers.map(number_at).all(|cell| cell.is_some_and(|cell| !is_unused(cell))).then_some(ranges)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_page_of_any_bytes_makes_it_panic() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut changed = 0;
        for _ in 0..20_000 {
            let mut page = [1; PAGE_SIZE];
            page[..64].fill_with(|| if rng.bool() { rng.u8(..20) } else { 0 });
            page[0] = [2, 5, 10, 13][rng.usize(..4)];
            changed += usize::from(scrub_page(&mut page));
            assert!(!scrub_page(&mut page));
        }
        assert!(changed > 0);
    }
}
